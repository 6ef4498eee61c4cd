"""The expressions that the random models use, each with its meaning. `r` holds columns and parameters by name."""

import numpy as np

EXPRESSIONS = {
    "Intercept": lambda r: 1 + 0 * r["x"],
    "x:z": lambda r: r["x"] * r["z"],
    "I(x^2)": lambda r: r["x"] ** 2,
    "kind[b]": lambda r: 1.0 * (r["kind"] == "b"),
    "1 + 2*x": lambda r: 1 + 2 * r["x"],
    "x + w <= 3": lambda r: r["x"] + r["w"] <= 3 + 1e-9,
    "x <= 1 or price <= 5": lambda r: (r["x"] <= 1) | (r["price"] <= 5),
    "x + z <= 3": lambda r: r["x"] + r["z"] <= 3 + 1e-9,
    "x <= 1 or z <= 1": lambda r: (r["x"] <= 1) | (r["z"] <= 1),
    "exp(a*x) + b*z": lambda r: np.exp(r["a"] * r["x"]) + r["b"] * r["z"],
    "a*x/(b + x) + z": lambda r: r["a"] * r["x"] / (r["b"] + r["x"]) + r["z"],
    "1/(1 + exp(b*z - a*x))": lambda r: 1 / (1 + np.exp(r["b"] * r["z"] - r["a"] * r["x"])),
    "a*b + exp(a)": lambda r: r["a"] * r["b"] + np.exp(r["a"]),
    "sqrt(0.3 + 0.2*mean^2)": lambda r: np.sqrt(0.3 + 0.2 * r["mean"] ** 2),
    "exp(-a*z - b*x)": lambda r: np.exp(-r["a"] * r["z"] - r["b"] * r["x"]),
}
# The columns of each formula's model matrix.
FORMULAS = {
    "x": ["Intercept", "x"],
    "x + z": ["Intercept", "x", "z"],
    "0 + x + z": ["x", "z"],
    "x + I(x^2)": ["Intercept", "x", "I(x^2)"],
    "x + kind": ["Intercept", "x", "kind[b]"],
    "x + z + x:z": ["Intercept", "x", "z", "x:z"],
}
VARIANCES = {"normal": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m, "gamma": np.square}
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}
USUAL_LINKS = {"normal": "identity", "binomial": "logit", "poisson": "log", "gamma": "log"}


def evaluated(expression, runs):
    """A number, a column or one of `EXPRESSIONS`, for each run."""
    if not isinstance(expression, str):
        return np.full(np.shape(runs["x"]), float(expression))
    return runs[expression] if expression in runs else EXPRESSIONS[expression](runs)


def limits(given):
    """A number or `{at_least, at_most, equals}`, as the lowest and the highest that it allows."""
    if not isinstance(given, dict):
        return (-np.inf, np.inf) if given is None else (given, given)
    return given.get("equals", given.get("at_least", -np.inf)), given.get("equals", given.get("at_most", np.inf))


def within(totals, given):
    low, high = limits(given)
    return (totals >= low - 1e-9) & (totals <= high + 1e-9)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def number(rng, low=0.2, high=2.0):
    return round(float(rng.uniform(low, high)), 2)


def variance(rng):
    return pick(rng, 0.2, 1, 1, 5, "fixed")
