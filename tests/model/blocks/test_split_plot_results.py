"""Standard errors, power, aliases and run sheets of designs in blocks."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssio_model as ssio
from blocked_designs import designs, indicators, inverse_covariance, labels_of, value_of

TWO = [-1, 1]
FACTORS = {"w": TWO, "x1": TWO, "x2": TWO}
PLOTS = {"plot": {"count": 6, "size": 4, "variance": 1, "hold": ["w"]}}
RUNS = pd.DataFrame(
    [(plot + 1, TWO[plot % 2], *cell) for plot in range(6) for cell in itertools.product(TWO, TWO)],
    columns=["plot", "w", "x1", "x2"],
)
X = np.column_stack([np.ones(24), RUNS.w, RUNS.x1, RUNS.x2, RUNS.w * RUNS.x1])
NESTED = {"day": {"count": 3, "size": 4}, "load": {"size": 2, "variance": 0.5, "hold": ["w"]}}


def model(blocks=PLOTS, **keys):
    return ssio.Model(**{"factors": FACTORS, "formula": "w + x1 + x2 + w:x1", **keys}, blocks=blocks)


def test_the_known_power_of_a_split_plot():
    """The figures are those of skpr 1.6.2."""
    evaluation = model().evaluate(RUNS)
    assert evaluation.feasible
    assert (evaluation.freedom["w"], evaluation.freedom["x1"]) == (4, 15)
    assert evaluation.power["w"] == pytest.approx(0.3886250, abs=1e-7)
    assert evaluation.power["x1"] == pytest.approx(0.9954245, abs=1e-7)


def test_a_simulation_confirms_the_standard_errors_and_the_power():
    """The classical analysis: the plots' means for w, and the differences within plots for x1."""
    effect, draws = 0.5, 100_000
    rng = np.random.default_rng(1)
    plots = indicators(RUNS["plot"])
    responses = (X @ np.full(5, effect))[:, None] + plots @ rng.normal(size=(6, draws)) + rng.normal(size=(24, draws))
    evaluation = model().evaluate(RUNS, effect=effect)
    fits = {"w": (plots.T @ X[:, 1::-1] / 4, plots.T @ responses / 4), "x1": (np.hstack([X[:, 2:], plots]), responses)}
    for term, (matrix, observed) in fits.items():
        estimates, squares = np.linalg.lstsq(matrix, observed)[:2]
        freedom = len(matrix) - matrix.shape[1]
        ratios = estimates[0] ** 2 / (squares / freedom * np.linalg.inv(matrix.T @ matrix)[0, 0])
        assert evaluation.standard_errors[term] == pytest.approx(estimates[0].std(), rel=0.01)
        assert evaluation.power[term] == pytest.approx((ratios > stats.f.isf(0.05, 1, freedom)).mean(), abs=0.006)


@pytest.mark.parametrize("variance", [2, "fixed"])
def test_an_unbalanced_design_with_completed_runs(variance):
    rng = np.random.default_rng(3)
    runs = pd.DataFrame(rng.choice(TWO, (19, 3)), columns=list(FACTORS)).assign(day=labels_of([5, 3, 4, 4, 3]))
    blocks = {"day": {"sizes": [3, 4, 5], "variance": variance}}
    made = runs[12:].assign(day=["Mon"] * 4 + ["Tue"] * 3)
    evaluation = model(blocks, completed=made).evaluate(runs[:12])

    def matrix(table):
        return np.column_stack([np.ones(len(table)), table.w, table.x1, table.x2, table.w * table.x1])

    first = int(variance == "fixed")
    fitted = matrix(runs)[:, first:]
    inverse = inverse_covariance([(runs.day, variance)])
    information = fitted.T @ inverse @ fitted
    region = matrix(RUNS[:8])[:, first:]
    assert evaluation.feasible
    assert evaluation.standard_errors.to_numpy() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(information))))
    assert evaluation.values == pytest.approx({name: value_of(information, name, region) for name in "ADEIGT"})
    aliases = np.linalg.solve(information, fitted.T @ inverse @ (runs.x1 * runs.x2).to_numpy())
    assert [row["x1:x2"] for row in evaluation.aliases.values()] == pytest.approx(aliases)

    def residual(columns):
        return 19 - np.linalg.matrix_rank(np.hstack([indicators(runs.day), columns]))

    pure = residual(indicators(4 * runs.w + 2 * runs.x1 + runs.x2))
    assert evaluation.freedom["x1"] == residual(fitted)
    assert (evaluation.freedom["pure_error"], evaluation.freedom["lack_of_fit"]) == (pure, residual(fitted) - pure)
    assert ("Intercept" in evaluation.power) == (variance != "fixed")


def test_a_category_in_fixed_blocks_has_the_same_power_in_any_contrasts():
    runs = {"t": [*"abacbc"] * 2, "day": labels_of([2] * 6)}
    blocks = {"day": {"count": 6, "size": 2, "variance": "fixed"}}
    # In balanced incomplete blocks the noncentrality is lambda t / k = 3, times the sum of the squared effects.
    expected = stats.ncf.sf(stats.f.isf(0.05, 2, 4), 2, 4, 3 * 2)
    for contrasts in ("treatment", "sum", "orthogonal"):
        evaluation = model(blocks, factors={"t": [*"abc"]}, formula="t", contrasts=contrasts).evaluate(runs)
        assert evaluation.power == pytest.approx({"t": expected})


def test_a_term_that_fixed_blocks_take_up_is_singular():
    evaluation = model({"plot": {"count": 6, "size": 4, "variance": "fixed"}}).evaluate(RUNS)
    assert evaluation.singular


@pytest.mark.parametrize("formula", ["w + x1", "0 + C(x1) + w"])
def test_no_design_has_more_freedom_than_the_proof_of_a_target_allows(formula):
    study = model(
        {"plot": {"size": {"at_most": 3}}}, formula=formula, factors={"w": TWO, "x1": TWO}, targets={"power": 0.8}
    )._compile()
    problem = study.problem
    for sizes in ([2, 2, 2], [1, 2, 3], [3, 3], [1, 1, 2, 2]):
        labels = labels_of(sizes)[:, None]
        for rows in list(designs(4, sizes))[::3]:
            if np.linalg.matrix_rank(problem.matrix[rows]) == 3:
                freedoms = problem.target_freedoms(np.array(rows), problem.free.start[rows], labels)
                for target, freedom in zip(problem.targets, freedoms, strict=True):
                    assert freedom <= problem.freedom(target.term, 6)


def test_what_a_design_breaks():
    changed = RUNS.assign(w=[1, *RUNS.w[1:]])
    (broken,) = model().evaluate(changed).broken
    assert "block '1' of 'plot' must hold 'w', but that changes" in broken
    assert model().evaluate(RUNS[:20]).broken == ("'plot' has 5 blocks, but must have 6.",)
    (broken,) = model().evaluate(RUNS.assign(plot=[3, *RUNS["plot"][1:]])).broken
    assert "has 5 runs, but must have 4" in broken
    with pytest.raises(ssio.ModelError, match="no column 'plot'"):
        model().evaluate(RUNS.drop(columns="plot"))


def test_a_solve_warns_where_nothing_is_left_for_the_error_between_blocks():
    (warning,) = model({"plot": {"count": 2, "size": 4, "hold": "w"}}).solve().warnings
    assert "between the blocks of 'plot', so 'Intercept' and 'w' can't be tested" in warning


def test_a_shuffled_sheet_splits_no_block_and_reads_back(tmp_path):
    model(NESTED).save(tmp_path / "model.yaml")
    nested = ssio.load(tmp_path / "model.yaml")
    design = nested.solve()
    assert design.runs["load"].tolist() == (labels_of([2] * 6) + 1).tolist()
    assert [run["values"]["day"] for run in design.to_dict()["runs"]] == (labels_of([4] * 3) + 1).tolist()
    design.save(tmp_path / "runs.csv", shuffle=True)
    sheet = pd.read_csv(tmp_path / "runs.csv")
    assert list(sheet.columns[:3]) == ["order", "day", "load"]
    assert sheet["load"].is_monotonic_increasing
    assert (sheet[["day", "load"]].diff() != 0).sum().tolist() == [3, 6]
    assert not sheet.groupby("load")["row"].is_monotonic_increasing.all()
    assert nested.evaluate(tmp_path / "runs.csv").value == pytest.approx(design.value)
    assert nested.evaluate(sheet.assign(load=sheet["load"] % 2)).value == pytest.approx(design.value)
    twice = model(NESTED, completed=tmp_path / "runs.csv").evaluate(design)
    assert twice.value == pytest.approx(design.value / 2)


def test_the_plots_allow_for_the_blocks(tmp_path):
    design = model().solve()
    boxes = design.plot("blocks").axes[0].patches
    assert len(boxes) == 6 + 6 + 24 + 24
    drawn = design.plot("errors").axes[0].patches
    assert [bar.get_width() for bar in drawn] == pytest.approx(np.sqrt([5, 5, 1, 1, 1]) / np.sqrt(24))
    design.report(tmp_path / "report.html")
    assert "The runs by block" in (tmp_path / "report.html").read_text()


def test_a_grid_that_is_not_listed_keeps_its_runs_by_block():
    factors = {f"x{k}": TWO for k in range(18)}
    blocks = {"day": {"count": 4, "size": 2, "hold": "x17"}}
    runs = model(blocks, factors=factors, formula="x0 + x17").solve().runs
    assert runs["day"].is_monotonic_increasing
    assert (runs.groupby("day")["x17"].nunique() == 1).all()


def test_unknown_cells_in_rows_that_belong_to_blocks():
    table = pd.DataFrame({"x": [-1, 1, 0.5, None], "site": [*"aabb"]})
    given = ssio.Model(
        table, formula="x", select=4, unknown={"x": [-1, 0]}, criterion="A", blocks={"site": {"by": "site"}}
    )
    inverse = inverse_covariance([(table.site, 1)])
    matrices = (np.column_stack([np.ones(4), [-1, 1, 0.5, x]]) for x in np.linspace(-1, 0, 201))
    expected = np.mean([value_of(matrix.T @ inverse @ matrix, "A") for matrix in matrices])
    assert given.solve().value == pytest.approx(expected, rel=2e-3)
    assert given.evaluate(table).value == pytest.approx(expected, rel=2e-3)
