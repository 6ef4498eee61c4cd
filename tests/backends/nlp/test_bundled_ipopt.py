"""The bundled Ipopt as a Pyomo solver."""

import pyomo.environ as pyo
import pytest

from ssio_model.backends.nlp.bundled_ipopt import NAME, BundledIpopt


def nearest_point_on_a_disc():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.1), pyo.Var(initialize=0.1)
    model.radius = pyo.Param(initialize=1, mutable=True)
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= model.radius**2)
    model.near = pyo.Objective(expr=-pyo.sqrt((model.x - 3) ** 2 + (model.y - 4) ** 2), sense=pyo.maximize)
    return model


def test_a_second_solve_sees_changed_params_and_fixings(capfd):
    model, solver = nearest_point_on_a_disc(), BundledIpopt()
    assert solver.solve(model).incumbent_objective == pytest.approx(-4)
    assert (model.x.value, model.y.value) == pytest.approx((0.6, 0.8))
    model.radius = 2
    model.x.fix(0)
    solver.solve(model)
    assert (model.x.value, model.y.value) == pytest.approx((0, 2))
    assert capfd.readouterr() == ("", "")


def test_it_works_through_the_usual_factory():
    model = nearest_point_on_a_disc()
    assert pyo.check_optimal_termination(pyo.SolverFactory(NAME).solve(model))
    assert model.x.value == pytest.approx(0.6)


def test_an_infeasible_model_is_not_called_solved():
    model = nearest_point_on_a_disc()
    model.far = pyo.Constraint(expr=model.x >= 5)
    assert BundledIpopt().solve(model).termination_condition.name == "locallyInfeasible"


@pytest.mark.parametrize("options", ["print_level 5\nprint_user_options yes", "max_iter 0", "no_such_option 1"])
def test_an_options_file_in_the_working_folder_is_not_read(options, tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text(f"{options}\noutput_file log.txt\n")
    monkeypatch.chdir(tmp_path)
    assert BundledIpopt().solve(nearest_point_on_a_disc()).incumbent_objective == pytest.approx(-4)
    assert capfd.readouterr() == ("", "")
    assert [path.name for path in tmp_path.iterdir()] == ["ipopt.opt"]
