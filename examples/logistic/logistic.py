"""A locally optimal design for a logistic dose-response curve. The guessed curve is made up.

A yes-or-no outcome with probability p carries the information p (1 - p) x x', so that factor is the row's `weight`.
It depends on the coefficients that the study is to find: the design is the best one if the guess is right.
"""

import numpy as np
import pandas as pd

import ssio_model as ssio

INTERCEPT, SLOPE = -4.0, 0.8

doses = pd.DataFrame({"dose": np.arange(101) / 10})
doses["response"] = 1 / (1 + np.exp(-(INTERCEPT + SLOPE * doses["dose"])))
doses["information"] = doses["response"] * (1 - doses["response"])

model = ssio.Model(doses, formula="dose", weight="information", repeats="unlimited", select=12, criterion="D")
design = model.solve()
print(design)
