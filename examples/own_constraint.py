"""A kind of constraint of your own: the runs' mean of a column must lie near a target. The data is made up."""

from dataclasses import dataclass

import pandas as pd

import ssio_model as ssio


@dataclass
class MeanNear(ssio.Constraint):
    name: str
    column: str
    target: float
    within: float

    def rows(self, candidates):
        # A mean is at most some limit exactly when the values, less that limit, add up to at most 0.
        values = candidates.numbers(self.column)
        yield ssio.Row(values - (self.target + self.within), at_most=0, part="upper")
        yield ssio.Row(values - (self.target - self.within), at_least=0, part="lower")


volunteers = pd.DataFrame(
    {
        "age": [23, 27, 31, 36, 42, 47, 53, 58, 64, 69, 74, 78],
        "weight": [58, 92, 71, 104, 63, 80, 97, 55, 88, 67, 101, 60],
    }
)

model = ssio.Model(volunteers, formula="age + weight", scale="range", select=6, criterion="D")
model.add(MeanNear("mean age", column="age", target=40, within=2))

design = model.solve()
print(design)
print("Mean age:", design.runs["age"].mean())
