"""What a user lays out: the randomisation, the pictures, the run sheet and the efficiency factor."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.settings import Settings
from ssio_model.results import overview
from ssio_model.results.views import report

PAIRWISE = {"formula": "variety", "criterion": {"pairwise": "variety"}}
COMPLETE = {"complete": {"by": ["rep", "variety"], "equals": 1}}
FIELD = {"distance": ["x", "y"], "range": 2, "nugget": 0.1}
SITES = pd.DataFrame(np.random.default_rng(0).random((14, 2)) * 5, columns=["x", "y"])
PLOTS = pd.DataFrame(itertools.product(range(1, 4), range(1, 5)), columns=["row", "column"])
MATRIX = np.exp(-np.hypot(*(np.subtract.outer(SITES[c][:12].values, SITES[c][:12].values) for c in "xy")))


def varieties(count):
    return {"variety": [f"G{number}" for number in range(count)]}


def fixed(count, size, **keys):
    return {"count": count, "size": size, "variance": "fixed", **keys}


def square(side):
    blocks = {"row": fixed(side, side), "column": fixed(side, side, crosses="row")}
    return {"factors": varieties(side), "blocks": blocks, **PAIRWISE}


def lattice(side, replicates=2):
    blocks = {"rep": fixed(replicates, side * side), "block": fixed(replicates * side, side)}
    return {"factors": varieties(side * side), "blocks": blocks, "quotas": COMPLETE, **PAIRWISE}


def given(**keys):
    return {"experiments": PLOTS, "factors": varieties(3), **PAIRWISE, **keys}


MODELS = {
    "square": square(4),
    "lattice": lattice(4),
    "rows in replicates": {
        "factors": varieties(12),
        "blocks": {"rep": fixed(2, 12), "row": fixed(6, 4), "column": fixed(8, 3, crosses="row")},
        "quotas": COMPLETE,
        **PAIRWISE,
    },
    "plate": {
        "experiments": SITES[:12],
        "formula": "x + y",
        "blocks": {"row": fixed(3, 4), "column": fixed(4, 3, crosses="row")},
    },
    "given blocks": given(blocks={"row": {"by": "row"}, "column": {"by": "column"}}),
    "correlated plots": given(correlation={"along": {"row": 0.6, "column": 0.3}}),
    "matrix": given(correlation={"matrix": MATRIX}),
    "kriging": {"experiments": SITES, "criterion": "kriging", "select": 4, "correlation": FIELD},
    "entropy": {"experiments": SITES, "criterion": "entropy", "select": 4, "correlation": FIELD},
}


def solved(keys, **settings):
    return ssio.Model(**keys).solve(time_limit=0.05, workers=1, **settings)


def reseeded(design, seed):
    """The same answer of the search, randomised afresh."""
    return type(design)(design._study, design._outcome, Settings(seed=seed))


def cells_of(figure):
    """The texts of the runs, by their places on the page."""
    return {text.get_position(): text.get_text() for text in figure.axes[0].texts if text.get_gid()}


@pytest.mark.parametrize("name", MODELS)
def test_the_sheet_reads_back_with_the_same_value(name, tmp_path):
    model = ssio.Model(**MODELS[name])
    design = solved(MODELS[name])
    for path in (tmp_path / "runs.csv", tmp_path / "runs.xlsx"):
        design.save(path, shuffle=True)
        evaluation = model.evaluate(path)
        assert evaluation.value == pytest.approx(design.value)
        assert evaluation.feasible
        assert evaluation.efficiency_factor == pytest.approx(design.efficiency_factor)
    restarted = solved(MODELS[name], start=path, seed=5)
    assert restarted.value <= design.value * (1 + 1e-9)
    assert not any("start" in warning for warning in restarted.warnings)


def test_rows_and_columns_move_whole_and_any_may_come_first():
    design = solved(square(4))
    first = design.runs.pivot(index="row", columns="column", values="variety").to_numpy()
    orders = list(map(list, itertools.permutations(range(4))))
    allowed = {tuple(first[rows][:, columns].ravel()) for rows in orders for columns in orders}
    corners = Counter()
    for seed in range(40):
        other = reseeded(design, seed)
        laid_out = tuple(other.runs["variety"])
        assert laid_out in allowed
        assert laid_out == tuple(other.sheet()["variety"])
        corners[laid_out[0]] += 1
    assert len(corners) == 4


def test_blocks_stay_whole_within_their_replicates():
    def contents(runs):
        return {frozenset(map(frozenset, rep.groupby("block")["variety"].agg(list))) for _, rep in runs.groupby("rep")}

    design = solved(lattice(4))
    sheets = [reseeded(design, seed).sheet() for seed in range(12)]
    for sheet in sheets:
        assert contents(sheet) == contents(design.runs)
        assert sheet["block"].tolist() == np.repeat(range(1, 9), 4).tolist()
        assert sheet["rep"].tolist() == np.repeat([1, 2], 16).tolist()
    assert len({frozenset(sheet["variety"][:4]) for sheet in sheets}) > 4
    assert any(not sheet["variety"][:4].is_monotonic_increasing for sheet in sheets)


@pytest.mark.parametrize("name", ["given blocks", "correlated plots", "kriging"])
def test_places_are_never_permuted(name):
    design = solved(MODELS[name])
    pd.testing.assert_frame_equal(reseeded(design, 1).sheet(), design.sheet())
    assert "order" not in design.sheet()


@pytest.mark.parametrize("name", ["square", "lattice", "given blocks", "correlated plots"])
def test_the_picture_and_the_json_agree_with_the_sheet(name):
    design = solved(MODELS[name])
    sheet = design.sheet()
    cells = cells_of(design.plot("layout"))
    if name == "lattice":  # The blocks stand side by side.
        assert [cells[place] for place in sorted(cells)] == sheet["variety"].tolist()
    else:
        in_lines = [cells[place] for place in sorted(cells, key=lambda place: place[::-1])]
        assert in_lines == sheet.sort_values(["row", "column"])["variety"].tolist()
    records = sorted(design.to_dict()["runs"], key=lambda run: run.get("order", 0))
    assert [run["values"]["variety"] for run in records] == sheet["variety"].tolist()


def test_a_plate_shows_which_sample_goes_in_each_well():
    design = solved(MODELS["plate"])
    cells = cells_of(design.plot("layout"))
    in_lines = [cells[place] for place in sorted(cells, key=lambda place: place[::-1])]
    assert in_lines == design.sheet()["row_"].astype(str).tolist()


def test_the_map_has_the_variance_of_each_prediction():
    done = pd.DataFrame({"x": [1.0], "y": [4.0]})
    design = solved(MODELS["kriging"] | {"completed": done})
    shaded, *others = design.plot("layout").axes[0].collections
    parts = {part.get_label(): part.get_offsets().tolist() for part in others}
    assert parts == {"candidate": SITES.values.tolist(), "completed": [[1, 4]], "run": design.runs.values.tolist()}
    known = np.vstack([design.runs, done])
    shared, own = (0.9 * np.exp(-np.linalg.norm(known[:, None] - one, axis=2) / 2) for one in (SITES.values, known))
    variances = 0.9 - (shared * np.linalg.solve(own + 0.1 * np.eye(5), shared)).sum(axis=0)
    np.testing.assert_allclose(shaded.get_array(), variances)
    assert design.value == pytest.approx(variances.mean())


def test_a_layout_needs_places():
    design = solved(MODELS["matrix"])
    with pytest.raises(ssio.ModelError, match="Name the columns of their places"):
        design.plot("layout")
    assert len(cells_of(design.plot("layout", x="column", y="row"))) == 12


def test_the_efficiency_factors_of_a_lattice_and_a_youden_square():
    design = solved(lattice(5) | {"noise": 3})
    assert design.efficiency_factor == pytest.approx(6 / 8)  # (k + 1) / (k + 3)
    assert design.to_dict()["efficiency_factor_bound"] == pytest.approx(6 / 8)
    assert "0.75, against the same replications" in design.summary()
    blocks = {"row": fixed(3, 7), "column": fixed(7, 3, crosses="row")}
    assert solved({"factors": varieties(7), "blocks": blocks, **PAIRWISE}).efficiency_factor == pytest.approx(7 / 9)


def test_unequal_replications_and_completed_runs_lose_nothing_without_blocks():
    model = ssio.Model(factors=varieties(3), **PAIRWISE, select=5, completed={"variety": ["G0", "G0"]})
    assert model.evaluate({"variety": ["G0", "G1", "G2", "G2", "G2"]}).efficiency_factor == pytest.approx(1)
    assert solved({"factors": varieties(3), "formula": "variety", "select": 3}).efficiency_factor is None


def test_a_large_trial_has_a_short_summary():
    model = ssio.Model(**lattice(11))
    design = solved(lattice(11))
    for text in (design.summary(), model.evaluate(design).summary(), str(overview.describe(design._study))):
        assert len(text.splitlines()) < 50
        assert "each of" in text


@pytest.mark.parametrize("name", ["kriging", "entropy"])
def test_a_field_without_a_formula_has_no_terms(name, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_picture", lambda *_: [])
    model = ssio.Model(**MODELS[name])
    design = solved(MODELS[name])
    evaluation = model.evaluate(design)
    design.report(tmp_path / "design.html")
    evaluation.report(tmp_path / "evaluation.html")
    texts = [design.summary(), evaluation.summary(), evaluation.to_json(), overview.as_json(design._study)]
    texts += [str(overview.describe(design._study)), *(path.read_text("utf-8") for path in tmp_path.iterdir())]
    assert not any(word in text for text in texts for word in ("Intercept", "F test", "least squares"))
    with pytest.raises(ssio.ModelError, match="no `formula`"):
        design.plot("power")
    with pytest.raises(ssio.ModelError, match="Leave out `difference`"):
        model.evaluate(design, difference=1)


def test_given_units_with_numbers_for_varieties_have_an_efficiency_factor():
    keys = given(blocks={"column": {"by": "column", "variance": "fixed"}})
    design = solved(keys | {"factors": {"variety": [10, 20, 35]}, "formula": "C(variety)"})
    assert design.efficiency_factor == pytest.approx(1)


def test_dates_are_places_in_days():
    days = [0, 1, 2, 9, 10, 40]
    runs = {"variety": ["G0", "G1", "G0", "G1", "G1", "G0"]}
    values = [
        ssio.Model({"day": own}, factors=varieties(2), **PAIRWISE, correlation={"along": {"day": 0.7}})
        .evaluate(runs | {"day": own})
        .value
        for own in (days, list(pd.Timestamp("2025-01-25") + pd.to_timedelta(days, "D")))
    ]
    assert values[0] == pytest.approx(values[1])


def test_a_cluster_trial_has_a_line_for_each_cluster():
    pupils = pd.DataFrame({"school": np.repeat([*"abcdef"], [8, 9, 7, 10, 8, 9])})
    schools = {"school": {"by": "school", "variance": 0.1, "hold": ["arm"]}}
    design = ssio.Model(pupils, factors={"arm": ["old", "new"]}, formula="arm", blocks=schools).solve()
    lines = [line.split() for line in str(design).splitlines()]
    for (school, arm), count in design.runs.groupby(["school", "arm"]).size().items():
        assert [school, str(count), arm] in lines
