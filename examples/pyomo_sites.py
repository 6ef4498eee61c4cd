"""A design inside a Pyomo model: a plot can be sampled only at an open site, and opening a site costs money.

The data is made up.
"""

import pandas as pd
import pyomo.environ as pyo

import ssio_model as ssio

plots = pd.DataFrame(
    [
        ("coast-1", "coast", 20, 900, 12),
        ("coast-2", "coast", 60, 1250, 14),
        ("coast-3", "coast", 110, 700, 11),
        ("valley-1", "valley", 250, 450, 8),
        ("valley-2", "valley", 320, 800, 9),
        ("valley-3", "valley", 410, 600, 8),
        ("ridge-1", "ridge", 900, 1400, 16),
        ("ridge-2", "ridge", 1050, 1000, 18),
        ("ridge-3", "ridge", 1200, 1500, 21),
        ("plateau-1", "plateau", 950, 350, 13),
        ("plateau-2", "plateau", 1100, 500, 15),
        ("plateau-3", "plateau", 1300, 300, 17),
    ],
    columns=["plot", "site", "altitude", "rain", "price"],
).set_index("plot", drop=False)
opening_cost = {"coast": 40, "valley": 15, "ridge": 70, "plateau": 55}

model = ssio.Model(plots, id="plot", formula="altitude + rain", scale="range", select=6, criterion="A")

m = pyo.ConcreteModel()
m.doe = ssio.DesignBlock(model=model)
m.open = pyo.Var(list(opening_cost), domain=pyo.Binary)
m.funds = pyo.Param(initialize=210, mutable=True)
m.needs_site = pyo.Constraint(list(plots.index), rule=lambda m, plot: m.doe.select[plot] <= m.open[plots.site[plot]])
m.money = pyo.Constraint(
    expr=sum(cost * m.open[site] for site, cost in opening_cost.items())
    + sum(price * m.doe.select[plot] for plot, price in plots.price.items())
    <= m.funds
)

results = pyo.SolverFactory("ssio").solve(m, prove=True)

print("Termination:", results.solver.termination_condition)
print("Open sites:", ", ".join(site for site in opening_cost if m.open[site].value))
print("Spent:", pyo.value(m.money.body), "of", m.funds.value)
print(m.doe.design)
