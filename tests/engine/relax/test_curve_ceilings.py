import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.engine.relax.ceilings.affine import AFFINE, Affine
from ssio_model.engine.relax.ceilings.curves import CurveBound
from ssio_model.expressions.arithmetic import parse_expression
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import apply
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

INNER = parse_expression("3 * x - y * x")
EXPRESSIONS = [
    *(apply(op, INNER) for op in ("softplus", "sech", "expm1", "log_ndtr", "sin", "abs")),
    *map(parse_expression, ["x / (3 + y) - exp(x * y)", "(x + 3)^y + 2^x", "sqrt(x^2 + 1) * log(y + 3)", "pmax(x, y)"]),
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_an_affine_form_encloses_its_expression(expression):
    rng = np.random.default_rng(0)
    middles = rng.uniform(-1, 1, (2, 300))
    radii = 10 ** rng.uniform(-3, 0, (2, 300))
    ends = dict(zip("xy", zip(middles - radii, middles + radii, strict=True), strict=True))
    with np.errstate(all="ignore"):
        sides = {name: Affine.of_side(side, *ends[name]) for side, name in enumerate("xy")}
        form = Tape([expression]).evaluate(sides, AFFINE)[0]
    steps = np.clip(rng.uniform(-1.5, 1.5, (50, 2, 300)), -1, 1)
    values = expression.evaluate(dict(zip("xy", (middles + steps * radii).swapaxes(0, 1), strict=True)))
    affine = form.constant + sum(slope * steps[:, side] for side, slope in form.slopes.items())
    assert (np.abs(values - affine) <= form.remainder + 1e-11).all()
    for low, high in ((form.low, form.high), enclose(expression, ends)):
        assert ((low - 1e-11 <= values) & (values <= high + 1e-11)).all()


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_a_tape_has_the_slopes_of_differences(expression):
    at = {"x": np.array([0.3, -0.8]), "y": np.array([0.7, 0.1])}
    slopes = Tape([expression, INNER]).slopes(at, [2.0, 0.0], "xy")
    for name in "xy":
        above, below = (expression.evaluate(at | {name: at[name] + step}) for step in (1e-6, -1e-6))
        assert slopes[name] == pytest.approx((above - below) / 1e-6, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("budget", [0, 300, 20_000])
def test_the_ceiling_over_scenarios_is_above_every_price_and_closes_in(budget):
    model = ssio.Model(
        factors={"t": {"between": [0, 10]}},
        mean={"A": "c * exp(-k * t)", "B": "c * (1 - exp(-k * t))"},
        parameters={"c": 2, "k": {"between": [0.3, 2]}},
        select=3,
    )
    problem = model._compile().problem
    space = Space(problem, finite_system(problem))
    expansion = space.objective.relaxed.expand(np.eye(2), 1)
    times = np.linspace(0, 10, 4001)[:, None]
    peak = expansion.prices(space.information.of_rows(np.zeros(len(times), dtype=int), times)).max()
    with np.errstate(all="ignore"):
        bound = CurveBound(space, expansion.slope_root, {})
        ceiling = bound.ceilings(space.cell_set, np.array([0]), np.array([peak]), budget, lambda: False)[0]
    assert peak * (1 - 1e-12) <= ceiling <= (1.001 * peak if budget > 300 else np.inf)
