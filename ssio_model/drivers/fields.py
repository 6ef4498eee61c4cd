"""Entropy and kriging, solved as D and as a sum of variances, with the field's own components as the terms."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError
from ssio_constraints.system import ROUNDING, SIZE_ROW
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.trace import Trace
from ssio_model.engine.outcome import Certificate, Outcome, Progress
from ssio_model.engine.settings import Settings
from ssio_model.numerics.factorisations import thin
from ssio_model.problem import Problem
from ssio_model.problem.correlation import FieldCriterion, field_variances
from ssio_model.reductions.correlation_terms import FIELD, Places

# With a smaller nugget, kriging is solved with this much of the field taken for noise. That moves no value by more.
_LEAST_NUGGET = 1e-5


@dataclass(frozen=True)
class Field:
    """The true value is `scale` times that of `problem` to the `power`, give or take the `doubt`."""

    original: Problem
    problem: Problem
    scale: float = 1.0
    power: float = 1.0
    doubt: float = 0.0

    @classmethod
    def of(cls, original: Problem) -> "Field":
        field, errors = original.of_field, original.errors
        assert field is not None and errors is not None and errors.correlation is not None
        correlation = errors.correlation
        places = Places.of(original, correlation)
        own, root = places.factorised(max(correlation.nugget, _LEAST_NUGGET) if field.name == "kriging" else None)
        trend = 0 if field.trend is None else len(original.term_names)
        # One more term, which no run tells of, has the part of the field that no candidate shares.
        root = np.pad(root, ((0, 0), (0, field.name == "kriging" or not root.size)))
        prior = np.diag([0.0] * trend + [1.0] * root.shape[1])
        if errors.earlier:
            lines = np.hstack([errors.earlier.lines[:, :trend], root[places.of_earlier]])
            prior += lines.T @ lines
        criterion: Criterion = Determinant(np.eye(len(prior)))
        scale, power, doubt = 1.0, 1.0, 0.0
        if field.name == "entropy":
            sizes = (original.members >= 0).sum(axis=1)[original.system.most[: len(original.members)] > 0]
            if len(set(sizes)) > 1:
                raise ModelError(
                    "criterion: entropy compares designs of one size, so every `group` needs as many rows."
                )
            power = len(prior) / (original.system.high[SIZE_ROW] * sizes.max(initial=1))
            criterion = Determinant(np.eye(len(prior)) / math.sqrt(criterion.value(prior)))
            scale = 1 / (own * field.variance)
        else:
            criterion = Trace(_predictions(field, places, own, root[:, :-1]))
            doubt = (own - correlation.nugget) * field.variance
        # The targets get the benefit of the doubt, so that the bounds hold.
        targets = [
            replace(one, criterion=criterion, asked=((one.asked + doubt) / scale) ** (1 / power))
            for one in original.targets
        ]
        problem = replace(
            original,
            matrix=np.hstack([original.matrix[:, :trend], root[places.of_rows]]),
            term_names=(*original.term_names[:trend], *[FIELD] * root.shape[1]),
            criterion=criterion,
            prior=prior,
            targets=tuple(targets),
            errors=None,
            of_field=None,
            levels=None,
            factors=None,
            basis=None,
        )
        return cls(original, problem, scale, power, doubt)

    def solve(self, settings: Settings, solve_plain: Callable[[Problem, Settings], Outcome]) -> Outcome:
        def report(progress: Progress) -> None:
            assert settings.progress is not None
            value, bound = progress.value, progress.bound
            is_cost = self.problem.minimised is not None
            own = replace(progress, value=value and self._own(value), bound=bound and self._own(bound))
            settings.progress(progress if is_cost else own)

        gap = settings.gap / max(self.power, 1)
        inner = replace(settings, gap=gap, progress=settings.progress and report)
        outcome = self._on_target(solve_plain(self.problem, inner), inner, solve_plain)
        value = self.original.field_value(outcome.selection.rows)
        certificate = self.certificate(outcome.certificate, value)
        optimal = outcome.optimal if outcome.spending else (certificate.bound or 0) >= value * (1 - settings.gap)
        return replace(
            outcome,
            value=value,
            certificate=certificate,
            optimal=optimal,
            stop="proven" if optimal else "effort" if outcome.stop == "proven" else outcome.stop,
            history=tuple(replace(stage, cost=self._own(stage.cost)) for stage in outcome.history),
            reached=(value,) * len(outcome.reached),
            warnings=tuple(one for one in outcome.warnings if "nearly singular" not in one),
        )

    def _on_target(
        self, first: Outcome, settings: Settings, solve_plain: Callable[[Problem, Settings], Outcome]
    ) -> Outcome:
        """A design that met its target only by the doubt gives way to one that surely does. The bounds stay."""
        asked = min((one.asked for one in self.original.targets), default=math.inf)
        if not self.doubt or self.original.field_value(first.selection.rows) <= asked * (1 + ROUNDING):
            return first
        if asked > self.doubt:
            targets = tuple(replace(one, asked=asked - self.doubt) for one in self.problem.targets)
            with suppress(InfeasibleError):
                found = solve_plain(replace(self.problem, targets=targets), replace(settings, spent=first.seconds))
                spending = found.spending and first.spending and replace(first.spending, total=found.spending.total)
                optimal = bool(spending and spending.bound is not None and spending.total <= spending.bound)
                certificate = found.certificate if spending else first.certificate
                return replace(found, spending=spending, optimal=optimal, certificate=certificate)
        raise NoDesignError(
            f"No design that meets the target was found. With no `nugget`, the search tells values apart only to "
            f"{self.doubt:.1g}. Loosen the target by that much, or give a `nugget`."
        )

    def certificate(self, found: Certificate, value: float = math.inf) -> Certificate:
        if not found.bound:
            return found
        bound = min(max(self._own(found.bound) - self.doubt, 0), value)
        slope = self.power * self._own(found.bound) / found.bound
        prices = None if found.shadow_prices is None else found.shadow_prices * slope
        return Certificate(bound, found.reason, prices, self._own(found.reached))

    def _own(self, value: float) -> float:
        with np.errstate(over="ignore"):
            return float(self.scale * np.float64(value) ** self.power)


def _predictions(field: FieldCriterion, places: Places, own: float, root: Floats) -> Floats:
    """K, whose columns add up to the mean variance of a prediction."""
    correlation = places.correlation
    is_there = (field.targets[:, None] == places.distinct).all(axis=2)
    shared = correlation.between(field.targets, places.distinct) - (own - correlation.nugget) * is_there
    loadings = shared @ root / np.square(root).sum(axis=0) / math.sqrt(own)
    left = field_variances(correlation, field.targets) - (own - correlation.nugget) * is_there.any(axis=1)
    left = max(float((left - np.square(loadings).sum(axis=1)).mean()), 0)
    parts = [] if field.trend is None else [field.trend * math.sqrt(own)]
    known = np.hstack([*parts, loadings * math.sqrt(field.variance)]).T / math.sqrt(len(loadings))
    return np.asarray(linalg.block_diag(thin(known), math.sqrt(left * field.variance)))
