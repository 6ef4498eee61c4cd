"""Pyomo models, against Pyomo.DoE's answers, closed forms, finite differences and enumeration."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae

import ssio_model as ssio
from labelled_models import TIMES, label, reactor, saturation, square_root
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep

from_pyomo = ssio.Model.from_pyomo


def saturation_gradients(times):
    times = np.asarray(times, dtype=float)
    return np.column_stack([1 - np.exp(-0.5 * times), 15 * times * np.exp(-0.5 * times)])


def d_value(rows):
    return np.linalg.det(rows.T @ rows) ** (-1 / rows.shape[1])


def printed(model):
    text = io.StringIO()
    model.pprint(text)
    return text.getvalue()


def test_the_next_run_is_that_of_pyomo_doe():
    model = from_pyomo(saturation(), select=1, criterion="D", completed={"t": [1, 2, 3, 4, 5, 7]})
    design = model.solve()
    assert design.runs["t"].tolist() == [10]
    assert -2 * np.log10(design.value) == pytest.approx(6.8647948, abs=1e-7)
    assert design.bound is None
    assert "known only at the settings where it was solved" in " ".join(str(design).split())
    assert model.evaluate(design).value == pytest.approx(design.value)


def test_the_reactor_has_the_information_that_pyomo_doe_finds_and_is_not_changed():
    experiment = reactor()
    before = printed(experiment.get_labeled_model())
    table = ssio.sensitivities(experiment, relative=True)
    assert table.shape == (27, 4)
    assert list(table.columns) == ["A1", "A2", "E1", "E2"]
    # The room is for the error of Pyomo.DoE's finite differences.
    assert np.log10(np.linalg.det(table.T @ table)) == pytest.approx(14.5465224, abs=1e-4)
    assert printed(experiment.get_labeled_model()) == before


def test_the_best_reactor_experiment_is_that_of_pyomo_doe():
    design = from_pyomo(reactor(), relative=True, select=1, criterion="D").solve()
    assert -4 * np.log10(design.value) == pytest.approx(19.318, abs=1e-3)


def test_the_slopes_in_the_inputs_match_finite_differences():
    problem = from_pyomo(reactor(), relative=True, select=2, criterion="A")._compile().problem
    rows = np.zeros(2, dtype=int)
    low, high = problem.free.low[rows], problem.free.high[rows]
    cells = low + (high - low) * np.random.default_rng(0).uniform(0.1, 0.5, low.shape)
    subproblem = CellProblem(problem, rows, low, high, np.eye(4), problem.criterion)

    def objective(at):
        return subproblem.objective(CellStep(np.array([1, 0.5]), at, np.ones(2, bool), np.eye(4), {}))

    steps = 1e-5 * np.eye(cells.size).reshape(-1, *cells.shape) * (high - low)
    differences = [(objective(cells + step)[0] - objective(cells - step)[0]) / 2e-5 for step in steps]
    assert (objective(cells)[1] * (high - low)).ravel() == pytest.approx(differences, rel=1e-4, abs=1e-6)


def test_an_implicit_model_and_one_with_no_states_match_the_closed_form():
    implicit = square_root()
    explicit = square_root()
    explicit.balance.deactivate()
    explicit.root = pyo.Expression(expr=pyo.sqrt(explicit.a * explicit.x - explicit.b))
    explicit.experiment_outputs.clear()
    explicit.experiment_outputs[explicit.root] = explicit.measurement_error[explicit.root] = 0.1
    expected = np.array([[5, -1]]) / (2 * np.sqrt(3)) / 0.1
    for model in (implicit, explicit):
        assert ssio.sensitivities(model).to_numpy() == pytest.approx(expected)
        assert ssio.sensitivities(model, relative=True).to_numpy() == pytest.approx(expected * [1, 2])


def test_ipopt_solves_what_newton_cannot():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.k = pyo.Var(initialize=0.5)
    m.y = pyo.Var(initialize=30)
    m.balance = pyo.Constraint(expr=pyo.atan(m.y) == m.k * m.x)  # Newton's method diverges from so far out
    table = ssio.sensitivities(label(m, [m.x], [m.y], [m.k], error=1))
    assert table.loc["y", "k"] == pytest.approx(1 / np.cos(0.5) ** 2)


@pytest.mark.parametrize("criterion", ["A", "D", "I"])
def test_candidate_settings_under_a_budget_match_enumeration(criterion):
    times = [0.5, 1, 2, 3, 5, 8, 10]
    budgets = {"time": {"cost": "t", "at_most": 12}}
    model = from_pyomo(saturation(), experiments={"t": times}, select=3, criterion=criterion, budgets=budgets, prior=2)
    everywhere = saturation_gradients(times)

    def value(chosen):
        rows = saturation_gradients(chosen) / 0.1
        inverse = np.linalg.inv(rows.T @ rows + 2 * np.eye(2))
        mean_variance = np.trace(everywhere @ inverse @ everywhere.T) / len(times)
        return {"A": np.trace(inverse), "D": np.linalg.det(inverse) ** 0.5, "I": mean_variance}[criterion]

    design = model.solve(prove=True)
    assert design.status == "optimal"
    assert design.value == pytest.approx(
        min(value(each) for each in itertools.combinations(times, 3) if sum(each) <= 12)
    )


def test_reactor_candidates_match_enumeration(tmp_path):
    settings = list(itertools.product([1, 5], [350, 450, 550]))
    table = pd.DataFrame(settings, columns=["CA[0]", "T[0]"]).assign(**{f"T[{time}]": 300 for time in TIMES[1:]})
    own = {setting: ssio.sensitivities(reactor(*setting)).to_numpy() for setting in settings}
    affordable = [pair for pair in itertools.combinations(settings, 2) if pair[0][0] + pair[1][0] <= 6]
    budgets = {"feed": {"cost": "`CA[0]`", "at_most": 6}}
    model = from_pyomo(reactor(), experiments=table, select=2, criterion="D", budgets=budgets)
    design = model.solve()
    assert design.value == pytest.approx(min(d_value(np.vstack([own[a], own[b]])) for a, b in affordable))
    assert design.bound <= design.value
    design.report(tmp_path / "report.html")
    assert "a Pyomo model with 27 outputs" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("criterion", ["D", "I"])
def test_free_inputs_under_a_budget_do_as_well_as_the_same_curve(criterion):
    keys = {"select": 3, "criterion": criterion, "budgets": {"time": {"cost": "t", "at_most": 9}}}
    curve = ssio.Model(
        factors={"t": {"between": [0, 10]}},
        mean="top * (1 - exp(-rate * t))",
        parameters={"top": 15, "rate": 0.5},
        **keys,
    )
    design = from_pyomo(saturation(), **keys).solve()
    assert design.runs["t"].sum() <= 9 + 1e-9
    assert design.value == pytest.approx(0.1**2 * curve.solve().value, rel=1e-4)


def test_a_model_can_be_sent_to_a_worker():
    model = pickle.loads(pickle.dumps(from_pyomo(saturation(), select=2, criterion="D")))
    assert model.evaluate({"t": [2, 10]}).value == pytest.approx(d_value(saturation_gradients([2, 10]) / 0.1))


def test_a_setting_with_no_solution_is_named():
    with pytest.raises(ssio.ModelError, match=r"fails to solve in the table, where x is 1\.5"):
        from_pyomo(square_root(), experiments={"x": [3, 1.5, 8]}, select=2).solve()
    with pytest.raises(ssio.ModelError, match=r"fails to solve, where x is [01]"):
        from_pyomo(square_root(), select=2).solve()
    with pytest.raises(ssio.ModelError, match=r"fails to solve in the design, where x is 1:"):
        from_pyomo(square_root(), factors={"x": [3, 8]}, select=2).evaluate({"x": [1, 8]})


def test_where_keeps_the_search_from_settings_with_no_solution():
    design = from_pyomo(square_root(), where="x >= 6", select=2, criterion="D").solve()
    assert sorted(design.runs["x"]) == pytest.approx([6, 10])


def test_settings_that_break_the_models_own_limits_are_ruled_out():
    m = saturation()
    m.y.setub(12)
    design = from_pyomo(m, select=2, criterion="D").solve()
    edge = 2 * np.log(5)
    assert edge * 0.99 < design.runs["t"].max() <= edge + 1e-5
    assert any("puts y at" in warning for warning in design.warnings)


def undiscretised(m):
    m.time = dae.ContinuousSet(bounds=(0, 1))


def unused(m):
    m.spare = pyo.Var(initialize=1)
    m.unknown_parameters[m.spare] = 1


def tangled(m):
    m.response.set_value(m.y == m.top * m.rate * m.t)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.del_component("measurement_error"), "lacks the suffix measurement_error"),
        (lambda m: m.measurement_error.clear(), "y needs a standard deviation above 0"),
        (lambda m: m.experiment_outputs.clear(), "experiment_outputs is empty"),
        (lambda m: m.response.deactivate(), "isn't square.*left to determine y"),
        (lambda m: m.y.fix(1), "isn't square.*left for response"),
        (lambda m: m.rate.set_value(None), "rate has no value"),
        (lambda m: m.t.setub(None), "The input t needs two bounds"),
        (lambda m: m.experiment_inputs.set_value(m.rate, None), "unknown_parameters have rate"),
        (lambda m: setattr(m.y, "domain", pyo.Integers), "fix the discrete y"),
        (undiscretised, "time is not discretised"),
        (unused, "No equation or output uses spare"),
        (tangled, "No design can tell apart"),
    ],
)
def test_a_faulty_model_is_refused_with_the_cause(spoil, message):
    m = saturation()
    spoil(m)
    with pytest.raises(ssio.ModelError, match=message):
        from_pyomo(m, select=2).solve()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "t"}, "formula: It can't be used with a Pyomo model"),
        ({"blocks": {"day": {"size": 2}}}, "blocks: It can't be used with a Pyomo model"),
        ({"factors": {"time": [1, 2]}}, "'time' is not among the experiment_inputs"),
        ({"experiments": {"time": [1, 2]}}, "experiment_inputs: .*'t'"),
        ({"critrion": "D"}, "criterion"),
    ],
)
def test_keys_that_dont_fit_are_refused(keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        from_pyomo(saturation(), select=2, **keys).solve()


def test_saving_and_exporting_are_refused_by_name(tmp_path):
    model = from_pyomo(saturation(), select=2)
    for use in (lambda: model.save(tmp_path / "model.yaml"), model.to_cvxpy, model.to_pyomo):
        with pytest.raises(ssio.ModelError, match="a Pyomo model"):
            use()
    assert not list(tmp_path.iterdir())
    with pytest.raises(ssio.ModelError, match="Give a concrete Pyomo model"):
        ssio.sensitivities("reactor.py")
