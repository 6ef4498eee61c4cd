"""Variety trials, against known designs, enumeration and the variances of differences written out."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.drivers.treatments import solve as treatments

COMPLETE = {"complete": {"by": ["rep", "variety"], "equals": 1}}


def trial(count, blocks=None, experiments=None, **keys):
    blocks = blocks and {name: {"variance": "fixed"} | own for name, own in blocks.items()}
    keys = {"formula": "variety", "criterion": {"pairwise": "variety"}} | keys
    return ssio.Model(experiments, factors={"variety": [f"v{k}" for k in range(count)]}, blocks=blocks, **keys)


def resolvable(count, reps, size, variance="fixed", **keys):
    blocks = {
        "rep": {"count": reps, "size": count},
        "block": {"count": reps * count // size, "size": size, "variance": variance},
    }
    return trial(count, blocks, quotas=COMPLETE, **keys)


def marks(values):
    return 1.0 * (np.asarray(values)[:, None] == np.unique(values))


def eigenvalues(varieties, others, covariance=None):
    """Those of the varieties' information that are not 0, beside fixed effects with the columns `others`."""
    weights = np.linalg.inv(np.eye(len(others)) if covariance is None else covariance)
    weights = weights - weights @ others @ np.linalg.pinv(others.T @ weights @ others) @ others.T @ weights
    return np.linalg.eigvalsh(marks(varieties).T @ weights @ marks(varieties))[1:]


def pairwise(*arguments):
    found = eigenvalues(*arguments)
    return 2 * np.mean(1 / found) if found.min() > 1e-9 else np.inf


@pytest.fixture
def alone(monkeypatch):
    """Without the engine, which would follow on a small problem."""
    monkeypatch.setattr(treatments, "_SMALL", 0)


@pytest.mark.parametrize(("count", "rows"), [(5, 5), (10, 10), (7, 3), (7, 4), (11, 5), (13, 4), (21, 5), (9, 8)])
def test_latin_and_youden_squares_are_proven(count, rows):
    blocks = {"row": {"count": rows, "size": count}, "column": {"count": count, "size": rows, "crosses": "row"}}
    design = trial(count, blocks).solve()
    assert (
        not design.runs.duplicated(["row", "variety"]).any() and not design.runs.duplicated(["column", "variety"]).any()
    )
    assert (design.status, design.value) == ("optimal", pytest.approx(2 * (count - 1) / (count * (rows - 1))))


@pytest.mark.parametrize(("side", "reps"), [(4, 5), (6, 3), (8, 4), (9, 3), (10, 4), (12, 4)])
def test_square_lattices_are_proven(side, reps):
    design = resolvable(side * side, reps, side).solve()
    factor = (side + 1) * (reps - 1) / ((side + 1) * (reps - 1) + reps)
    assert (design.status, design.value) == ("optimal", pytest.approx(2 / (reps * factor)))


def test_the_bound_on_an_alpha_design_is_the_published_one():
    design = resolvable(24, 3, 4).solve()
    assert 2 / (3 * design.bound) == pytest.approx(0.73404, abs=1e-5)
    assert 2 / (3 * design.value) >= 0.73015
    assert pairwise(design.runs.variety, marks(design.runs.block)) == pytest.approx(design.value)
    assert not design.runs.duplicated(["rep", "variety"]).any()


def partitions(items, size):
    for rest in itertools.combinations(items[1:], size - 1) if items else ():
        left = [item for item in items[1:] if item not in rest]
        yield from ([items[0], *rest, *more] for more in (partitions(left, size) if left else [[]]))


@pytest.mark.parametrize("variance", ["fixed", 0.7])
@pytest.mark.parametrize("criterion", [{"pairwise": "variety"}, {"D": ["variety"]}])
@pytest.mark.parametrize(("count", "reps", "size"), [(6, 3, 2), (6, 3, 3), (8, 2, 2), (8, 2, 4), (9, 2, 3)])
def test_resolvable_designs_and_their_bounds_against_every_one(alone, count, reps, size, variance, criterion):
    blocks, of_reps = marks(np.arange(count * reps) // size), marks(np.arange(count * reps) // count)
    errors = (blocks,) if variance == "fixed" else (of_reps, np.eye(len(blocks)) + variance * blocks @ blocks.T)

    def score(varieties):
        if "pairwise" in criterion:
            return pairwise(varieties, *errors)
        return (count / max(eigenvalues(varieties, *errors).prod(), 1e-30)) ** (1 / (count - 1))

    others = itertools.combinations_with_replacement(partitions(list(range(count)), size), reps - 1)
    best = min(score(np.concatenate([range(count), *rest])) for rest in others)
    design = resolvable(count, reps, size, variance, criterion=criterion).solve()
    assert design.bound <= best * (1 + 1e-9)
    assert design.value == pytest.approx(best)


@pytest.mark.parametrize("counts", [None, (2, 2, 2, 2), (4, 2, 1, 1)])
@pytest.mark.parametrize("kind", ["blocks", "field", "covariate"])
def test_given_plots_and_their_bounds_against_every_layout(alone, kind, counts):
    plots = pd.DataFrame({"place": range(8), "bed": [0, 0, 0, 1, 1, 1, 2, 2], "z": [3, 1, 4, 1, 5, 9, 2, 6]})
    serial = 0.9 * 0.6 ** np.abs(np.subtract.outer(range(8), range(8))) + 0.1 * np.eye(8)
    keys, errors = {
        "blocks": ({"blocks": {"bed": {"by": "bed"}}}, (marks(plots.bed),)),
        "field": ({"correlation": {"along": {"place": 0.6}, "nugget": 0.1}}, (np.ones((8, 1)), serial)),
        "covariate": ({"formula": "z + variety"}, (np.vander(plots.z, 2) * 1.0,)),
    }[kind]
    every = np.array(list(itertools.product(range(4), repeat=8)))
    numbers = (every[..., None] == range(4)).sum(axis=1)
    is_first_naming = (np.diff(np.maximum.accumulate(every, axis=1), prepend=-1) <= 1).all(axis=1) & numbers.all(axis=1)
    every = every[is_first_naming & ((-np.sort(-numbers) == counts).all(axis=1) if counts else True)]
    best = min(pairwise(one, *errors) for one in every)
    quotas = counts and {"plots": {"by": "variety", "equals": {f"v{k}": count for k, count in enumerate(counts)}}}
    design = trial(4, experiments=plots, quotas=quotas, **keys).solve()
    assert design.bound <= best * (1 + 1e-9)
    assert pairwise(design.runs.sort_index().variety, *errors) == pytest.approx(best) == pytest.approx(design.value)


def test_checks_and_partial_replication_over_sites():
    most = {f"v{k}": 6 if k < 2 else 2 for k in range(32)}
    blocks = {"site": {"count": 3, "size": 24}, "block": {"count": 12, "size": 6}}
    quotas = {"plots": {"by": "variety", "equals": most}, "apart": {"by": ["block", "variety"], "at_most": 1}}
    model = trial(32, blocks, quotas=quotas)
    design = model.solve()
    runs = design.runs
    assert runs.variety.value_counts().to_dict() == most and not runs.duplicated(["block", "variety"]).any()
    assert design.bound <= pairwise(runs.variety, marks(runs.block)) == pytest.approx(design.value)
    assert model.evaluate(design.sheet()).bound == pytest.approx(design.bound)
    assert model.solve(start=design, time_limit=0.001).value <= design.value * (1 + 1e-12)


def test_a_plot_that_is_already_sown_keeps_its_variety():
    plots = pd.DataFrame({"bed": np.arange(60) // 5, "variety": ["v0", "v0", *[None] * 58]})
    impute = {"variety": {"one_of": [f"v{k}" for k in range(20)]}}
    keys = {"formula": "variety", "select": 60, "blocks": {"bed": {"by": "bed"}}, "where": "bed < 9 or variety != 'v1'"}
    runs = ssio.Model(plots, impute=impute, **keys).solve().runs.sort_index()
    assert runs.variety[:2].tolist() == ["v0", "v0"] and "v1" not in runs.variety[45:].tolist()


def test_the_design_is_the_same_on_any_number_of_threads():
    first, second = (resolvable(30, 3, 3).solve(workers=workers).runs for workers in (1, 2))
    pd.testing.assert_frame_equal(first, second)


def test_bad_trials_are_named():
    with pytest.raises(ssio.SsioError, match="leave only 20 of the 40 plots"):
        trial(30, {"block": {"count": 20, "size": 2}}).solve()
    with pytest.raises(ssio.InfeasibleError, match="complete"):
        trial(30, {"rep": {"count": 2, "size": 28}, "block": {"count": 8, "size": 7}}, quotas=COMPLETE).solve()
    plots = pd.DataFrame({"site": np.arange(40) // 20})
    apart = {
        "by": ["site", "variety"],
        "at_most": {site: {f"v{k}": 9 * (k % 2 == site) for k in range(10)} for site in (0, 1)},
    }
    with pytest.raises(ssio.SsioError, match="can be compared"):
        trial(10, {"site": {"by": "site"}}, plots, quotas={"apart": apart}).solve()


def test_a_target_that_the_best_layout_meets_costs_no_second_search():
    design = resolvable(36, 3, 6, targets={"value": 0.9, "power": {"at_least": 0.5, "difference": 6}}).solve()
    assert design.status == "optimal"
    assert design.targets["value"]["reached"] == pytest.approx(17 / 21)
    with pytest.raises(ssio.InfeasibleError, match=r"none has a value below 0\.8095"):
        resolvable(36, 3, 6, targets={"value": 0.8}).solve()


def test_replicates_are_complete_where_the_engine_searches():
    completed = pd.DataFrame({"variety": ["v0", "v1"], "rep": 1, "block": 1})
    runs = resolvable(60, 2, 5, completed=completed).solve(time_limit=1).runs
    assert len(runs) == 120 and not runs.duplicated(["rep", "variety"]).any()
