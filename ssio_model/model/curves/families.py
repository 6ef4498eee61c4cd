"""How much a run tells under each family and link, in forms that keep their digits far out in the tails."""

from collections.abc import Callable

from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, log_normal_density, logistic, name, number

_LEAST_VARIANCE = 1e-16  # what is left of a mean that rounds to 0 or 1. Its gradient there is as small
_CLOGLOG_ENDS = -200.0, 6.0  # of the linear predictor: beyond them a run tells nothing, and the arithmetic overflows
_PREDICTOR = "linear predictor"


def negated(value: Expr) -> Expr:
    return value.args[1] if value.op == "-" and value.args[0] == ZERO else apply("-", ZERO, value)


def _half(value: Expr) -> Expr:
    return apply("*", number(0.5), value)


def _within_cloglog_ends(predictor: Expr) -> Expr:
    return apply("min", apply("max", predictor, number(_CLOGLOG_ENDS[0])), number(_CLOGLOG_ENDS[1]))


def _probit_factor(predictor: Expr) -> Expr:
    log_variance = apply("+", apply("log_ndtr", predictor), apply("log_ndtr", negated(predictor)))
    return apply("exp", apply("-", log_normal_density(predictor), _half(log_variance)))


def _cloglog_factor(predictor: Expr) -> Expr:
    rate = apply("exp", _within_cloglog_ends(predictor))
    return apply("/", rate, apply("sqrt", apply("expm1", rate)))


_MEANS: dict[str, Callable[[Expr], Expr]] = {
    "identity": lambda predictor: predictor,
    "log": lambda predictor: apply("exp", predictor),
    "inverse": lambda predictor: apply("/", ONE, predictor),
    "sqrt": lambda predictor: apply("^", predictor, number(2)),
    "logit": logistic,
    "probit": lambda predictor: apply("exp", apply("log_ndtr", predictor)),
    "cloglog": lambda predictor: negated(apply("expm1", negated(apply("exp", _within_cloglog_ends(predictor))))),
}
# The mean's slope in the linear predictor over its standard deviation, where that has a form of its own.
_FACTORS: dict[tuple[str, str], Callable[[Expr], Expr]] = {
    ("binomial", "logit"): lambda predictor: _half(apply("sech", _half(predictor))),
    ("binomial", "probit"): _probit_factor,
    ("binomial", "cloglog"): _cloglog_factor,
    ("poisson", "log"): lambda predictor: apply("exp", _half(predictor)),
    ("gamma", "log"): lambda _: ONE,
}


def mean_of(link: str, predictor: Expr) -> Expr:
    return _MEANS[link](predictor)


def mean_slope(link: str, predictor: Expr) -> Expr:
    """In the linear predictor."""
    return mean_of(link, name(_PREDICTOR)).slope(_PREDICTOR).substitute({_PREDICTOR: predictor})


def stays_in_range(family: str, link: str) -> bool:
    return family == "normal" or (family, link) in _FACTORS


def information_factor(family: str, link: str, predictor: Expr) -> Expr:
    """The root of the weight of a generalised linear model: what multiplies the predictor's gradient."""
    if (family, link) in _FACTORS:
        return _FACTORS[family, link](predictor)
    return apply("/", mean_slope(link, predictor), deviation_of(family, mean_of(link, predictor)))


def default_link_factor(family: str, mean: Expr) -> Expr:
    """`information_factor` for the family's usual link, where only the mean is given. It is the log for a gamma."""
    return ONE if family == "gamma" else deviation_of(family, mean)


def deviation_of(family: str, mean: Expr) -> Expr:
    """Of one observation, for a dispersion of 1."""
    if family == "normal":
        return ONE
    if family == "gamma":
        return mean
    complement = mean.args[1] if mean.op == "-" and mean.args[0] == ONE else apply("-", ONE, mean)
    variance = apply("*", mean, complement) if family == "binomial" else mean
    return apply("sqrt", apply("max", variance, number(_LEAST_VARIANCE)))
