"""Regions over discrete cells and within logic, against listed grids and closed forms."""

import itertools

import numpy as np
import pytest

import ssio_model as ssio

UNIT = {"between": [0, 1]}


def region_of(factors, formula, where=None):
    return ssio.Model(factors=factors, formula=formula, where=where)._compile().region


def moments(region):
    return region.root @ region.root.T


@pytest.mark.parametrize("formula", ["a*b + I(a^3)", "log(a) + a:I(b^2)", "C(b):a"])
@pytest.mark.parametrize("where", [None, "a - b - 0.3 != 0 and a + b <= 2.5"])
def test_steps_give_the_region_of_their_listed_levels(formula, where):
    stepped = region_of({"a": {"between": [1, 2], "step": 0.1}, "b": {"between": [0, 1], "step": 0.5}}, formula, where)
    listed = region_of({"a": np.arange(10, 21) / 10, "b": [0, 0.5, 1]}, formula, where)
    assert moments(stepped) == pytest.approx(moments(listed))
    assert {*map(tuple, stepped.points.round(9))} <= {*map(tuple, listed.points.round(9))}
    variances = [np.square(each.points @ np.linalg.inv(listed.root.T)).sum(axis=1).max() for each in (stepped, listed)]
    assert variances[0] == pytest.approx(variances[1])


@pytest.mark.parametrize(
    ("where", "mean"),
    [
        ("a == 0 or b == 0", 1 / 4),
        ("a == 0 or b >= 0.5", 1 / 2),
        ("a < 0.5 or b < 0.5", (1 / 4 * 2 + 3 / 4) / 3),
        # The strip holds 3/8 of the square with a mean of 2/9, and the corner 1/32 with a mean of 5/6.
        (["a <= 0.5 or a > 0.75", "a + b <= 1"], (3 / 8 * 2 / 9 + 1 / 32 * 5 / 6) / (3 / 8 + 1 / 32)),
        (["a <= 0.25 or b <= 0.5", "a + b == 1"], (1 / 4 * 1 / 8 + 1 / 2 * 3 / 4) / (3 / 4)),
    ],
)
def test_logic_leaves_its_pieces_in_proportion_to_their_size(where, mean):
    region = region_of({"a": UNIT, "b": UNIT}, "a", where)
    assert moments(region)[0, 1] == pytest.approx(mean, rel=1e-8)
    assert not region.warnings


def test_a_comparison_of_several_cells_is_sampled_with_a_warning():
    region = region_of({"a": UNIT, "b": UNIT}, "a", "a + b < 1 or b > 2")
    assert moments(region)[0, 1] == pytest.approx(1 / 3, rel=0.01)
    assert "sampled" in region.warnings[0]


def test_few_of_many_is_exact_for_levels_and_for_ranges():
    names = [f"x{j}" for j in range(24)]
    where = " + ".join(f"({name} > 0)" for name in names) + " <= 2"
    patterns = [chosen for count in range(3) for chosen in itertools.combinations(range(24), count)]
    share = np.mean([0 in chosen for chosen in patterns])
    assert moments(region_of({name: [0, 1] for name in names}, "x0", where))[0, 1] == pytest.approx(share)
    assert moments(region_of(dict.fromkeys(names, UNIT), "x0", where))[0, 1] == pytest.approx(2 / 24 / 2)


def test_too_many_combinations_are_sampled_with_a_warning():
    names = [f"x{j}" for j in range(30)]
    where = [f"{first} + {second} <= 1" for first, second in zip(names[::2], names[1::2], strict=True)]
    region = region_of({name: [0, 1] for name in names}, "x0 + x29", where)
    assert moments(region)[0, 1:] == pytest.approx(1 / 3, abs=0.02)
    assert "sampled" in region.warnings[0]


@pytest.mark.parametrize(("parts", "steps", "room"), [("abc", 100, 1e-9), ("abc", 1000, 0.01), ("abcde", 1000, 0.03)])
def test_a_stepped_mixture_has_the_moments_of_its_lattice(parts, steps, room):
    factors = {part: {"between": [0, 1], "step": 1 / steps} for part in parts}
    region = region_of(factors, "0 + .", " + ".join(parts) + " == 1")
    count = len(parts)
    # Even over the lattice, the numbers of steps are Dirichlet-multinomial with every parameter 1.
    variance = (count - 1) * (steps + count) / (steps * count**2 * (count + 1))
    assert np.diag(moments(region)) == pytest.approx(variance + 1 / count**2, rel=room)
    assert bool(region.warnings) == (steps == 1000)
