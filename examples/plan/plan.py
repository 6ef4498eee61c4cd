"""The plan of model.yaml, written in Python: choose 8 of a pilot plant's 24 slots. The data is made up."""

from pathlib import Path

import ssio_model as ssio

model = ssio.Model(
    Path(__file__).with_name("candidates.csv"),
    id="run",
    formula="temp + dose + flow",
    scale="range",
    select=8,
    criterion="A",
)

# A blank cell is a dial that we may set, anywhere in its range.
model.impute("temp", 20, 80)
model.impute("dose", 1, 8)

model.add(ssio.Budget("money", cost="price", at_most=400))
model.add(ssio.Budget("hours", cost="hours", at_most=36))

design = model.solve(seed=0)
print(design)
