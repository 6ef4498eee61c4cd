"""A locally optimal design for a logistic dose-response curve. The guessed curve is made up.

What a yes-or-no outcome tells depends on the coefficients that the study is to find: the design is the best one if the
guess is right.
"""

import numpy as np

import ssio_model as ssio

model = ssio.Model(
    factors={"dose": np.arange(101) / 10},
    formula="dose",
    family="binomial",
    parameters={"Intercept": -4.0, "dose": 0.8},
    select=12,
    criterion="D",
)
design = model.solve()
print(design)
