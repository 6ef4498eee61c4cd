"""Pyomo models, against Pyomo.DoE's answers, closed forms, finite differences and enumeration."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from scipy import optimize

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
    assert "known only at the settings that were tried" in " ".join(str(design).split())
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


def test_with_no_time_to_search_the_design_is_still_no_worse_than_the_models_own_inputs():
    experiment = reactor(5, 500)
    own = d_value(ssio.sensitivities(experiment).to_numpy())
    assert from_pyomo(experiment, select=1).solve(time_limit=1e-3).value <= own * (1 + 1e-9)


def test_a_long_profile_does_as_well_as_descents_from_every_square_wave():
    steps, m = 60, pyo.ConcreteModel()
    m.u, m.y = pyo.Var(range(steps), bounds=(0, 1), initialize=0.5), pyo.Var(range(steps))
    m.loss, m.gain = pyo.Var(initialize=0.2), pyo.Var(initialize=2)
    m.heats = pyo.Constraint(
        range(steps), rule=lambda m, k: m.y[k] - (m.y[k - 1] if k else 0) == m.gain * m.u[k] - m.loss * m.y[k]
    )
    design = from_pyomo(label(m, [m.u], [m.y], [m.loss, m.gain]), select=1, noise=1).solve()
    lag = np.linalg.inv(1.2 * np.eye(steps) - np.eye(steps, k=-1))
    slopes = np.array([-2 * lag @ lag, lag])

    def log_d(u):
        s = slopes @ u
        return -np.linalg.slogdet(s @ s.T)[1] / 2, -np.einsum("it,itk->k", np.linalg.solve(s @ s.T, s), slopes)

    waves = (np.arange(steps) // width % 2 == 0 for width in range(2, steps))
    best = min(optimize.minimize(log_d, 1.0 * wave, jac=True, bounds=[(0, 1)] * steps).fun for wave in waves)
    assert design.value <= np.exp(best) * 1.005


@pytest.mark.parametrize(
    "parameters",
    [pd.Series({"top": 19.0, "rate": 0.8}), pd.DataFrame({"rate": [0.2, 0.5, 1.5]}), {"rate": {"between": [0.2, 1]}}],
)
def test_estimates_draws_and_priors_replace_the_guesses(parameters):
    design = from_pyomo(saturation(), parameters=parameters, noise=0.5, select=2).solve()
    whole = parameters.assign(top=15) if isinstance(parameters, pd.DataFrame) else {"top": 15, **parameters}
    keys = {"factors": {"t": {"between": [0, 10]}}, "parameters": whole, "noise": 0.5, "select": 2}
    curve = ssio.Model(mean="top * (1 - exp(-rate * t))", **keys)
    assert design.value == pytest.approx(curve.solve().value, rel=1e-3)


def test_parmests_models_are_taken_as_they_are():
    data = pd.DataFrame({"sv": [1.05], "caf": 10000.0, "ca": 3458.4, "cb": 1060.8, "cc": 1683.9, "cd": 1898.5})
    experiment = ReactorDesignExperiment(data, 0)
    with pytest.raises(ssio.ModelError, match=r"lacks the suffix experiment_inputs\. Name the inputs"):
        from_pyomo(experiment, select=1)
    with pytest.raises(ssio.ModelError, match=r"ca needs a standard deviation.*`noise`"):
        from_pyomo(experiment, inputs=["sv"], select=1)
    table = ssio.sensitivities(experiment, inputs="sv", noise={"ca": 10, "cb": 5, "cc": 5, "cd": 5})
    # From the root of the balance of A, which is a quadratic.
    root = np.sqrt((1.05 + 5 / 6) ** 2 + 8 / 6000 * 1.05 * 10000)
    assert table.loc["ca", "k1"] == pytest.approx(((1.05 + 5 / 6) / root - 1) * 6000 / 4 / 10)
    biegler = RooneyBieglerExperiment(pd.Series({"hour": 1.0, "y": 8.3}))
    model = from_pyomo(biegler, factors={"hour": [2, 10]}, noise=1, select=2)
    assert model.solve().value == pytest.approx(d_value(saturation_gradients([2, 10])))


def test_arguments_stand_in_for_all_suffixes_but_the_outputs():
    m = saturation()
    for suffix in ("experiment_inputs", "unknown_parameters", "measurement_error"):
        m.del_component(suffix)
    model = from_pyomo(m, inputs=[m.t], noise=2, parameters={"top": 15, "rate": 0.5}, select=2)
    assert model.evaluate({"t": [2, 10]}).value == pytest.approx(d_value(saturation_gradients([2, 10]) / 2))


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


def test_a_prior_is_in_the_parameters_own_units_even_where_errors_are_relative():
    times, earlier = [0.5, 1, 2, 3, 5, 8, 10], [8, 10]
    rows = saturation_gradients(earlier) / 0.1
    keys = {"experiments": {"t": times}, "select": 1, "criterion": "D"}
    design = from_pyomo(saturation(), relative=True, prior=rows.T @ rows, **keys).solve()
    values = [d_value(saturation_gradients([*earlier, time]) * [15, 0.5] / 0.1) for time in times]
    assert (design.runs["t"].tolist(), design.value) == ([times[np.argmin(values)]], pytest.approx(min(values)))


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
    assert "the Pyomo model with 27 outputs" in (tmp_path / "report.html").read_text(encoding="utf-8")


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
    with pytest.raises(ssio.ModelError, match=r"fails to solve in the table: .* where x is 1\.5"):
        from_pyomo(square_root(), experiments={"x": [3, 1.5, 8]}, select=2).solve()
    with pytest.raises(ssio.ModelError, match=r"fails to solve: .* where x is [01]"):
        from_pyomo(square_root(), select=2).solve()
    with pytest.raises(ssio.ModelError, match=r"fails to solve in the design: .* where x is 1,"):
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


def decay():
    """y = a exp(-b x) + a, where the first a comes through an initial condition."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5), initialize=2)
    m.a, m.b = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=0.4, mutable=True)
    m.y, m.start = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.initial = pyo.Constraint(expr=m.start == m.a)
    m.law = pyo.Constraint(expr=m.y == m.start * pyo.exp(-m.b * m.x) + m.a)
    return label(m, [m.x], [m.y], [m.a, m.b], error=1)


def decay_gradients(settings):
    x = np.asarray(settings, dtype=float)
    return np.column_stack([np.exp(-0.4 * x) + 1, -2 * x * np.exp(-0.4 * x)])


@pytest.mark.parametrize(
    "initial",
    [
        lambda m: m.start == m.a,
        lambda m: m.a == m.start,
        lambda m: 2 * m.start == m.a + m.a,
        lambda m: (m.a, m.start, m.a),
    ],
)
def test_a_param_alone_on_one_side_is_still_a_parameter(initial):
    m = decay()
    m.initial.set_value(initial(m))
    assert ssio.sensitivities(m).to_numpy() == pytest.approx(decay_gradients([2]))


def with_a_param_as_input():
    """y = k x, through a state that is set to the Param."""
    m = pyo.ConcreteModel()
    m.x = pyo.Param(initialize=1, mutable=True)
    m.k, m.y, m.feed = pyo.Var(initialize=2), pyo.Var(domain=pyo.NonNegativeReals), pyo.Var()
    m.fed = pyo.Constraint(expr=m.feed == m.x)
    m.law = pyo.Constraint(expr=m.y == m.k * m.feed)
    return label(m, [m.x], [m.y], [m.k], error=1)


@pytest.mark.parametrize(
    "limit",
    [
        lambda m: m.y.setub(m.x + 3),
        lambda m: m.y.setlb(3 * m.x - 3),
        lambda m: m.add_component("cap", pyo.Constraint(expr=m.y <= m.x + 3)),
        lambda m: m.add_component("cap", pyo.Constraint(expr=pyo.inequality(0, m.y, m.feed + 3))),
    ],
)
def test_a_limit_that_reads_an_input_moves_with_it(limit):
    m = with_a_param_as_input()
    limit(m)
    design = from_pyomo(m, factors={"x": {"between": [1, 5], "step": 1}}, select=1, criterion="D").solve()
    assert (design.runs["x"].tolist(), design.value) == ([3], pytest.approx(1 / 9))


@pytest.mark.parametrize("criterion", ["D", "I"])
@pytest.mark.parametrize(
    ("domain", "allowed"),
    [
        (pyo.Integers, [0, 1, 2, 3, 4, 5]),
        (pyo.Binary, [0, 1]),
        (pyo.RangeSet(-1, 9, 2), [1, 3, 5]),
        (pyo.Set(initialize=[0, 0.5, 4, 7]), [0, 0.5, 4]),
    ],
)
def test_a_discrete_input_keeps_to_its_domain(domain, allowed, criterion):
    m = decay()
    m.x.domain = domain
    design = from_pyomo(m, select=2, criterion=criterion).solve()
    assert set(design.runs["x"]) <= set(allowed)
    if criterion == "D":
        assert design.value == pytest.approx(
            min(d_value(decay_gradients(x)) for x in itertools.combinations(allowed, 2))
        )


@pytest.mark.parametrize(
    "keys",
    [
        {"factors": {"x": [0, 2.5]}},
        {"factors": {"x": {"between": [0, 5]}}},
        {"factors": {"x": {"between": [0, 5], "step": 2.5}}},
        {"experiments": {"x": [0, 2.5]}},
        {"experiments": {"x": [0, None]}, "impute": {"x": {"one_of": [1, 2, 2.5, 3]}}},
        {"completed": {"x": [2.5]}},
    ],
)
def test_a_fraction_for_an_integer_input_is_refused(keys):
    m = decay()
    m.x.domain = pyo.Integers
    with pytest.raises(ssio.ModelError, match="x takes only whole numbers"):
        from_pyomo(m, select=2, criterion="D", **keys).solve()


def test_a_disjunction_that_is_settled_is_read():
    m = decay()
    m.law.deactivate()
    m.case = gdp.Disjunction(expr=[[m.law.expr], [m.y == m.a * m.b]])
    for disjunct, holds in zip(m.case.disjuncts, [True, False], strict=True):
        disjunct.indicator_var.fix(holds)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(m)
    assert ssio.sensitivities(m).to_numpy() == pytest.approx(decay_gradients([2]))


def added(component):
    return lambda m: m.add_component("extra", component(m))


def logical(m):
    m.on = pyo.BooleanVar()
    m.extra = pyo.LogicalConstraint(expr=m.on.implies(m.t <= 1))


def special_ordered_set(m):
    m.both = pyo.Reference([m.t, m.y])
    m.extra = pyo.SOSConstraint(var=m.both, sos=1)


def arc(m):
    m.inlet, m.outlet = network.Port(initialize={"flow": m.t}), network.Port(initialize={"flow": m.y})
    m.extra = network.Arc(source=m.inlet, destination=m.outlet)


def bounded_by_an_input(m):
    m.longest = pyo.Param(initialize=5, mutable=True)
    m.experiment_inputs[m.longest] = None
    m.t.setub(m.longest)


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
        (lambda m: m.t.setub(None), "two bounds, and they are missing for t"),
        (lambda m: m.experiment_inputs.set_value(m.rate, None), "unknown_parameters have rate"),
        (lambda m: setattr(m.y, "domain", pyo.Integers), "fix the discrete y"),
        (added(lambda m: gdp.Disjunction(expr=[[m.t <= 1], [m.t >= 4]])), "extra is an active Disjunction.*`where`"),
        (added(lambda m: mpec.Complementarity(expr=mpec.complements(m.t >= 1, m.y >= 0))), "active Complementarity"),
        (logical, "extra is an active LogicalConstraint"),
        (special_ordered_set, "extra is an active SOSConstraint"),
        (arc, "extra is an active Arc.*expand_arcs"),
        (bounded_by_an_input, "A bound of the input t reads longest"),
        (lambda m: m.measurement_error.set_value(m.y, 0.05 * m.t), "That of y must be a constant, but reads t"),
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
        (
            {"blocks": {"day": {"size": 2}}, "parameters": {"rate": {"between": [1, 2]}}},
            "arranges the runs.* a prior",
        ),
        ({"parameters": {"rat": 1}}, "'rat' is not among the unknown_parameters.*'rate'"),
        ({"inputs": ["time"]}, "inputs: The Pyomo model has no component 'time'"),
        ({"inputs": ["t["]}, "inputs: The Pyomo model has no component"),
        ({"noise": {"z": 1}}, "noise: The Pyomo model has no component 'z'"),
        ({"noise": -1}, "noise: "),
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
