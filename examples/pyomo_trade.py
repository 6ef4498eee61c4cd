"""Cost against precision: a Pyomo objective that puts a price on the variance of the estimates.

The data is made up.
"""

import pandas as pd
import pyomo.environ as pyo

import ssio_model as ssio

tests = pd.DataFrame({"load": [0, 20, 40, 60, 80, 100], "price": [4, 5, 7, 11, 18, 30]})
model = ssio.Model(tests, formula="load", scale="range", repeats=3, criterion="A")

m = pyo.ConcreteModel()
m.doe = ssio.DesignBlock(model=model)
m.cost = pyo.Expression(expr=sum(price * m.doe.select[row] for row, price in tests.price.items()))
m.worth = pyo.Param(initialize=0, mutable=True)  # what we would pay to lower the criterion by 1
m.aim = pyo.Objective(expr=m.cost + m.worth * m.doe.criterion)

totals = {}
for worth in (20, 200):
    m.worth = worth
    pyo.SolverFactory("ssio").solve(m)
    totals[worth] = pyo.value(m.aim)
    loads = m.doe.design.runs["load"].tolist()
    print(f"At a worth of {worth}: spend {pyo.value(m.cost)} on the loads {loads}, for A = {m.doe.criterion.value:.3f}")
