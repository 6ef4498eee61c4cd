"""The criteria of rival models, as one criterion over scenarios, each of which belongs to one model.

The models share one list of terms. One that has fewer is padded with terms that only a prior tells of.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.expansion import Expansion
from ssio_model.criteria.scenarios import ByScenario
from ssio_model.criteria.trace import Trace


@dataclass(frozen=True)
class OfRivals(Criterion):
    """`combinations` are all the terms, since a design must be able to fit whichever model is right.

    A draw has a 0 or 1 for each model, and then the parameters of each in turn.
    """

    parts: tuple[Criterion, ...]
    columns: tuple[slice, ...]  # of a draw: each model's own parameters
    terms: tuple[int, ...]  # of each, without the padding

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.parts[0].smooth

    def at(self, draws: Floats, weights: Floats | None = None) -> Criterion:
        models = draws[:, : len(self.parts)].argmax(axis=1)
        present, models = np.unique(models, return_inverse=True)
        parts = tuple(self.parts[one].at(draws[models == at, self.columns[one]]) for at, one in enumerate(present))
        return ByRival(self.combinations, parts, models, np.array(self.terms)[present])

    def in_basis(self, basis: Floats) -> Self:
        parts = tuple(part.in_basis(basis) for part in self.parts)
        return replace(self, combinations=basis.T @ self.combinations, parts=parts, also=None)

    def of_root(self, root: Floats) -> Floats:
        """In the largest model, which is the central guess."""
        return self.parts[int(np.argmax(self.terms))].of_root(root)

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        return self.parts[int(np.argmax(self.terms))].expand(root, sharpness)


@dataclass(frozen=True)
class ByRival(Criterion):
    """For roots that have the scenarios along their first axis. One root alone is that of the first."""

    parts: tuple[Criterion, ...]  # each for its own model's scenarios
    models: Ints  # (scenarios,)
    terms: Ints  # (models,)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.parts[0].smooth

    @property
    def groups(self) -> Ints:
        """D is averaged over a prior in logarithms, as it is between the models."""
        return np.arange(len(self.models)) if isinstance(self.parts[0], Determinant) else self.models

    @cached_property
    def plainly(self) -> tuple[Criterion, Floats]:
        """Padding leaves a determinant as it is, but for its exponent, and adds nothing to a trace."""
        widths = np.array([part.combinations.shape[-1] for part in self.parts])
        if isinstance(self.parts[0], Determinant) and (widths == self.terms).all():
            return Determinant(self.combinations), (self.terms.max() / self.terms)[self.models]
        if not all(isinstance(part.in_scenario(0), Trace) for part in self.parts):
            return self, np.ones(1)
        stacked = np.zeros((len(self.models), len(self.combinations), widths.max()))
        for model, part in enumerate(self.parts):
            stacked[self.models == model, :, : widths[model]] = part.combinations
        return ByScenario(stacked, Trace(stacked)), np.ones(1)

    def in_scenario(self, scenario: int) -> Criterion:
        model = int(self.models[scenario])
        return self.parts[model].in_scenario(int((self.models[:scenario] == model).sum()))

    def in_basis(self, basis: Floats) -> Self:
        parts = tuple(part.in_basis(basis) for part in self.parts)
        return type(self)(basis.T @ self.combinations, parts, self.models, self.terms)

    def of_root(self, root: Floats) -> Floats:
        if root.ndim == 2:
            return self.in_scenario(0).of_root(root)
        values = np.empty(root.shape[:-2])
        for model, part in enumerate(self.parts):
            values[self.models == model] = part.of_root(root[self.models == model])
        return values

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        return self.in_scenario(0).expand(root, sharpness)

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        found = [part.slopes(roots[self.models == model], sharpness) for model, part in enumerate(self.parts)]
        values, floors = np.empty((2, len(roots)))
        slope_roots = np.zeros((*roots.shape[:2], max(own[2].shape[-1] for own in found)))
        for model, (value, floor, slope_root) in enumerate(found):
            own = self.models == model
            values[own], floors[own], slope_roots[own, :, : slope_root.shape[-1]] = value, floor, slope_root
        return values, floors, slope_roots
