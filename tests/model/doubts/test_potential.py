import itertools

import numpy as np
import pytest

from ssio_model import Model, ModelError, load

CUBE = {"a": [-1, 1], "b": [-1, 1], "c": [-1, 1]}
PLAIN = {"factors": {"t": [100, 150, 200], "k": ["p", "q"]}, "formula": "t + k", "noise": 2, "select": 6}


@pytest.mark.parametrize(("given", "deviation"), [({}, 2), ({"sd": 0.5}, 0.5)])
def test_potential_terms_are_on_scaled_factors_with_their_prior(given, deviation):
    def value(runs):
        t, k = np.array(runs, dtype=float).T
        scaled = (t - 150) / 50
        x = np.column_stack([t**0, t, k, scaled**2, scaled * (2 * k - 1)])
        return np.linalg.det(x.T @ x / 4 + np.diag([0, 0, 0, 1, 1]) / deviation**2)

    designs = itertools.combinations_with_replacement(itertools.product([100, 150, 200], [0, 1]), 6)
    design = Model(**PLAIN, potential={"terms": "t*k + I(t^2)", **given}).solve()
    assert design.value == pytest.approx(max(map(value, designs)) ** -0.2)
    assert "I(t^2), t:k[q]" in design.summary()


def test_the_analysis_is_that_of_the_formula_alone(tmp_path):
    Model(**PLAIN, potential="t*k + I(t^2)").save(tmp_path / "model.yaml")
    model = load(tmp_path / "model.yaml")
    design = model.solve()
    doubted, plain = model.evaluate(design), Model(**PLAIN).evaluate(design)
    assert doubted.value == pytest.approx(design.value) != plain.value
    assert (doubted.power, doubted.freedom, doubted.aliases) == (plain.power, plain.freedom, plain.aliases)
    assert doubted.standard_errors.equals(plain.standard_errors)
    assert None not in doubted.power.values()


def test_a_target_for_power_needs_as_many_runs_as_without_them():
    keys = {
        "factors": CUBE,
        "formula": "a + b + c",
        "targets": {"power": {"at_least": 0.8, "terms": ["a"]}},
        "minimise": "select",
    }
    design = Model(**keys, potential="(a + b + c)^2").solve()
    assert len(design.runs) == len(Model(**keys).solve().runs)
    assert Model(**keys).evaluate(design).feasible


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"potential": "a:b + I(a^2)"}, r"already spans I\(a\^2\),"),
        ({"potential": "I(a^2)", "blocks": {"day": {"size": 4, "variance": "fixed"}}}, "already spans"),
        ({"potential": "I(a + 2*b)"}, "already spans"),
        ({"potential": "b + a"}, "already has every one"),
        ({"potential": "a:e"}, "potential: There is no column 'e'"),
        ({"potential": {"terms": "a:b", "sd": 0}}, "potential.sd"),
        ({"potential": "a:b", "formula": None, "features": ["a"]}, "adds to a `formula`"),
    ],
)
def test_bad_potential_terms_are_named(keys, complaint):
    with pytest.raises(ModelError, match=complaint):
        Model(**{"factors": CUBE, "formula": "a + b + c", "select": 8} | keys).solve()
