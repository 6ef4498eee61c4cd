"""Constraints that can't all hold: the error names those that clash, and no others. The data is made up."""

from pathlib import Path

import ssio_model as ssio

model = ssio.load(Path(__file__).with_name("model.yaml"))
model.add(ssio.Budget("feedstock", cost="flow * hours", at_most=500))

try:
    model.solve()
except ssio.InfeasibleError as error:
    conflict = error.conflict
    print(error)
