"""What varies in a study besides its terms: the variances that an analysis estimates, and the curve that they blur."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ssio_model.expressions.tree import Expr


class Variance(NamedTuple):
    """That of some effects between the blocks of a level, or else the coefficient of one part of the noise."""

    name: str
    value: float
    level: int | None = None
    effects: tuple[int, ...] = ()
    shares: tuple[Expr, ...] = ()  # for each response: the slope of its own error's log variance in log `value`


@dataclass(frozen=True)
class Variation:
    """The expressions read `FittedRuns.values`."""

    noise: str = "1"  # the standard deviation of a run's own error, in words
    variances: tuple[Variance, ...] = ()  # none unless the model has `random`, or a `noise` that varies
    lines: tuple[Expr, ...] = ()  # for each response in turn: its weighted terms, and then its loadings
    guesses: tuple[float, ...] = ()  # of a curve's coefficients, at the centre of any prior
    means: Mapping[str, Expr] = field(default_factory=dict)  # of a curve, by response
    spreads: tuple[Expr, ...] = ()  # the standard deviation of each between blocks, to first order
    random: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # that key of each level, as typed
