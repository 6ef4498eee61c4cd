"""Which instruments to hire, and when to read them, to learn the two rates of A -> B -> C. The data is made up."""

import pandas as pd
import pyomo.environ as pyo
from pyomo import dae

import ssio_model as ssio

HOURS = [0.5, 1, 2, 4]
# One sample in the chromatograph gives all three species. The price is for each species that is read.
INSTRUMENTS = pd.DataFrame(
    [
        ("chromatograph", "ABC", 0.01, 20, 300),
        ("infrared", "A", 0.02, 5, 100),
        ("colour", "B", 0.03, 5, 60),
    ],
    columns=["instrument", "species", "error", "price", "hire"],
).set_index("instrument")
READINGS = [(name, hour, one) for name, species in INSTRUMENTS["species"].items() for hour in HOURS for one in species]


def batch():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, *HOURS])
    m.k1 = pyo.Var(initialize=1.2)
    m.k2 = pyo.Var(initialize=0.4)
    m.c = pyo.Var(["A", "B", "C"], m.t)
    m.change = dae.DerivativeVar(m.c, wrt=m.t)

    @m.Constraint(["A", "B", "C"], m.t)
    def balance(m, species, t):
        first = m.k1 * m.c["A", t]
        second = m.k2 * m.c["B", t]
        return m.change[species, t] == {"A": -first, "B": first - second, "C": second}[species]

    m.c["A", 0].set_value(1)
    m.c["B", 0].fix(0)
    m.c["C", 0].fix(0)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=16, ncp=3)
    m.reading = pyo.Expression(READINGS, rule=lambda m, _, hour, species: m.c[species, hour])

    m.experiment_inputs = pyo.Suffix()
    m.experiment_inputs[m.c["A", 0]] = None
    m.unknown_parameters = pyo.Suffix()
    m.unknown_parameters.update((rate, rate.value) for rate in (m.k1, m.k2))
    m.experiment_outputs = pyo.Suffix()
    m.measurement_error = pyo.Suffix()
    for reading in READINGS:
        m.experiment_outputs[m.reading[reading]] = None
        m.measurement_error[m.reading[reading]] = INSTRUMENTS.loc[reading[0], "error"]
    return m


table = ssio.sensitivities(batch(), relative=True)
table = table.join(pd.DataFrame(READINGS, table.index, ["instrument", "hour", "species"]))
table = table.join(INSTRUMENTS[["price", "hire"]], on="instrument")
table["sample"] = table["instrument"] + " at " + table["hour"].astype(str)

model = ssio.Model(table, features=["k1", "k2"], group="sample", criterion="A")
model.add(ssio.Budget("money", cost="price", setup={"by": "instrument", "cost": "hire"}, at_most=450))
design = model.solve(prove=True)
print(design)
