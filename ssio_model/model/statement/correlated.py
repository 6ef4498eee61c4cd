"""Correlated errors as an analysis meets them: which can be written as code, and what to say of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssio_constraints.wording import listed
from ssio_model.model.schema.correlation import CorrelationKeys
from ssio_model.model.statement.fit import Fit
from ssio_model.problem.errors import FIXED
from ssio_model.problem.slots import ORDER
from ssio_model.tables.text import fold


@dataclass(frozen=True)
class Correlated:
    """Columns are named as the run sheet spells them."""

    fit: Fit
    keys: CorrelationKeys

    @property
    def along(self) -> dict[str, float]:
        return {self.fit.sheet.resolve(column): rho for column, rho in self.keys.along.items()}

    @property
    def distance(self) -> list[str]:
        return [self.fit.sheet.resolve(column) for column in self.keys.distance]

    @property
    def within(self) -> list[str]:
        return [self._column_of(typed) for typed in self.keys.within]

    @property
    def block_variances(self) -> dict[str, float]:
        levels = self.fit.spec.blocks.items()
        return {self._column_of(name): keys.variance for name, keys in levels if 0 < keys.variance < FIXED}

    @property
    def can_be_written(self) -> bool:
        """Whether the fit is linear, and the run sheet alone gives its covariance."""
        fit, spec = self.fit, self.fit.spec
        restarts = fit.cells.levels.completed is not None and fit.cells.is_ordered
        return not (
            self.keys.matrix is not None
            or spec.mean
            or spec.noise_texts
            or not (fit.is_linear and fit.has_terms)
            or any(keys.random for keys in spec.blocks.values())
            or (restarts and ORDER in map(fold, self.keys.coordinates))
            or not all(map(fit.sheet.is_numeric, (*self.along, *self.distance)))
        )

    @property
    def suits_nlme(self) -> bool:
        """It has one correlation at a time, needs distinct places, and takes no fixed effects that overlap."""
        fit, keys = self.fit, self.keys
        if len(self.along) + bool(self.distance) > 1 or len(self.within) > 1 or len(fit.fixed_blocks) > 1:
            return False
        if (
            fit.cells.levels.completed is not None
            or fit.spec.weight
            or fit.spec.noise_texts
            or fit.random_blocks not in ([], self.within)
        ):
            return False
        places = [fit.sheet.levels(column)[0] for column in (*self.along, *self.distance, *self.within)]
        if len(np.unique(np.column_stack(places), axis=0)) < len(fit.sheet):
            return False
        if self.distance:
            return keys.shape in ("exponential", "gaussian")
        return self.is_autoregressive or min(self.along.values()) > 0

    @property
    def is_autoregressive(self) -> bool:
        """Whether it is a plain AR(1) over whole steps, with few gaps."""
        if self.distance or self.keys.nugget:
            return False
        steps = self.fit.sheet.numbers(next(iter(self.along)))
        return not (steps % 1).any() and bool(np.ptp(steps) < len(steps))

    def sentences(self) -> Iterator[str]:
        fit = self.fit
        if fit.is_field:
            kind = "universal kriging, with that trend" if fit.has_terms else "simple kriging, about its known mean"
            yield f"Predict the field by {kind}, under the stated correlation or one that is fitted to the results."
            yield "No code is given for the predictions." if self.can_be_written else "No code is given for that."
            if not self.can_be_written:
                return
        elif not self.can_be_written:
            blocks = f", and a random effect for each {listed(fit.shifted_blocks)}" if fit.shifted_blocks else ""
            method = "generalised least squares" if fit.is_linear else "generalised estimating equations"
            method = "nonlinear generalised least squares" if fit.spec.mean and fit.is_linear else method
            yield f"The errors are correlated, so fit the model by {method}, with the stated correlation{blocks}."
            yield "A fit that takes the runs as independent would give the wrong standard errors. No code is given."
            return
        yield "The errors are correlated, so the code fits the terms by generalised least squares."
        stated = "correlation and the blocks' variances" if self.block_variances else "correlation"
        if self.suits_nlme:
            yield f"In R, nlme estimates the {stated} by REML. The Python code takes what the model states as known."
        else:
            yield f"It takes the {stated} as known, and estimates only the size of the noise."

    def _column_of(self, typed: str) -> str:
        block = self.fit.spec.block_named(typed)
        return self.fit.sheet.resolve(self.fit.spec.blocks[block].by or block if block else typed)
