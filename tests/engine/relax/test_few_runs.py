"""The bound for fewer runs than terms, against enumeration and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.drivers.methods import certify
from ssio_model.engine import context

VALUES = {
    "A": lambda information: np.trace(np.linalg.inv(information), axis1=1, axis2=2),
    "D": lambda information: np.linalg.det(information) ** (-1 / information.shape[1]),
}


def bound_of(model):
    return certify(model._compile().problem).bound


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize("background", ["prior", "uneven prior", "completed", "too few completed"])
def test_it_is_below_every_design_and_above_the_relaxation(criterion, background, monkeypatch):
    rng = np.random.default_rng(len(background))
    names = list("abcdefg")
    rows = rng.normal(size=(14, 7))
    if "prior" in background:
        prior = np.diag(np.full(7, 0.1) if background == "prior" else rng.uniform(0.01, 0.3, 7))
        keys = {"prior": prior}
    else:
        done = 0.3 * rng.normal(size=(8 if background == "completed" else 6, 7))
        prior = done.T @ done
        keys = {"completed": pd.DataFrame(done, columns=names)}
    table = pd.DataFrame(rows, columns=names)
    model = ssio.Model(table, features=names, select=2, repeats=2, criterion=criterion, **keys)
    designs = rows[list(itertools.combinations_with_replacement(range(14), 2))]
    best = VALUES[criterion](prior + designs.mT @ designs).min()
    bound = bound_of(model)
    monkeypatch.setattr(context, "few_runs_bound", lambda *_: 0.0)
    assert 1.05 * bound_of(model) < bound <= best


@pytest.mark.parametrize("domain", [[-1, 1], {"between": [-1, 1]}])
@pytest.mark.parametrize(
    ("criterion", "orthogonal"), [("D", (0.2**24 * 36.2**12) ** (-1 / 36)), ("A", 120 + 12 / 36.2)]
)
def test_a_supersaturated_screen_is_held_to_orthogonal_runs(domain, criterion, orthogonal):
    """Any 12 rows of a Hadamard matrix of order 36 are such runs."""
    factors = {f"x{number}": domain for number in range(35)}
    model = ssio.Model(factors=factors, formula=".", select=12, prior=0.2, criterion=criterion)
    assert 0.997 * orthogonal < bound_of(model) <= orthogonal
