"""Pyomo models that are labelled for Pyomo.DoE."""

import pyomo.environ as pyo
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment

TIMES = [0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1]
REACTOR_GUESSES = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}


def label(m, inputs, outputs, parameters, error=0.1):
    for name, parts in (
        ("experiment_inputs", inputs),
        ("experiment_outputs", outputs),
        ("unknown_parameters", parameters),
    ):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
        m.component(name).update((part, None) for part in parts)
    m.measurement_error = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.measurement_error.update((output, error) for output in outputs)
    return m


def saturation():
    """y = 15 (1 - exp(-0.5 t))."""
    m = pyo.ConcreteModel()
    m.t = pyo.Var(bounds=(0, 10), initialize=1)
    m.top = pyo.Var(initialize=15)
    m.rate = pyo.Var(initialize=0.5)
    m.y = pyo.Var()
    m.response = pyo.Constraint(expr=m.y == m.top * (1 - pyo.exp(-m.rate * m.t)))
    return label(m, [m.t], [m.y], [m.top, m.rate])


def square_root():
    """y = sqrt(a x - b), as the root of an equation that has none for x below 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=5)
    m.a = pyo.Var(initialize=1)
    m.b = pyo.Param(initialize=2, mutable=True)
    m.y = pyo.Var(bounds=(0, None), initialize=1)
    m.balance = pyo.Constraint(expr=m.y**2 == m.a * m.x - m.b)
    return label(m, [m.x], [m.y], [m.a, m.b])


def reactor(concentration=1.5, first_temperature=400):
    data = {
        **REACTOR_GUESSES,
        "CA0": concentration,
        "CB0": 0,
        "CA_bounds": [1, 5],
        "T_bounds": [300, 700],
        "t_range": [0, 1],
        "control_points": dict.fromkeys(TIMES, 300) | {0: first_temperature},
    }
    return ReactorExperiment(data, nfe=10, ncp=3)
