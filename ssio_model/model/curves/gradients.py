"""A mean's exact gradient, kept finite where the textbook rules would give 0 / 0 or 0 * log(0)."""

from ssio_model.expressions.tree import ONE, STEPS, ZERO, Expr, apply, logistic, number, total
from ssio_model.model.curves.families import negated

_LEAST_BASE = 1e-150  # stands for 0 under a power, as at the placebo of a Hill curve


def slope_in(expression: Expr, parameter: str) -> Expr:
    if parameter not in expression.names or expression.op in STEPS:
        return ZERO
    if expression.op == "name":
        return ONE
    parts = enumerate(expression.args)
    return total([apply("*", _partial(expression, place), slope_in(arg, parameter)) for place, arg in parts])


def _partial(expression: Expr, position: int) -> Expr:
    first = expression.args[0]
    last = expression.args[-1]
    is_whole_power = last.op == "number" and last.value.is_integer()
    if expression.op == "sqrt":
        return apply("/", number(0.5), apply("max", expression, number(_LEAST_BASE)))
    if expression.op != "^" or is_whole_power:
        return expression.partial(position)
    base = apply("max", first, number(_LEAST_BASE))
    return apply("*", expression, apply("log", base)) if position else apply("^", base, last).partial(0)


def log_odds(mean: Expr) -> Expr | None:
    """z, if the mean is written as 1 / (1 + exp(-z)) or exp(z) / (1 + exp(z))."""
    exponential = _under_one_plus(mean)
    if exponential is None or mean.args[0] not in (ONE, exponential):
        return None
    return negated(exponential.args[0]) if mean.args[0] == ONE else exponential.args[0]


def without_overflow(expression: Expr) -> Expr:
    """With each logistic curve in it rewritten, since its exponential overflows where the curve is merely flat."""
    if not expression.args:
        return expression
    expression = expression.over([without_overflow(arg) for arg in expression.args])
    if (odds := log_odds(expression)) is not None:
        return logistic(odds)
    if (exponential := _under_one_plus(expression)) is not None:
        return apply("*", expression.args[0], logistic(negated(exponential.args[0])))
    return expression


def _under_one_plus(expression: Expr) -> Expr | None:
    """exp(z), in anything / (1 + exp(z))."""
    if expression.op != "/" or expression.args[1].op != "+" or ONE not in expression.args[1].args:
        return None
    return next((part for part in expression.args[1].args if part.op == "exp"), None)
