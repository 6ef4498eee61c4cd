"""The region of a model with several responses, each of which is predicted at every point."""

import math
from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.model.prediction.regions import PointRegion, Settings, SpreadRegion
from ssio_model.numerics.factorisations import thin


class EveryResponse:
    """`region` has the responses' x side by side."""

    def __init__(self, region: PointRegion | SpreadRegion, terms: int) -> None:
        self._region = region
        self._terms = terms
        self.description = f"{region.description}, for every response"

    @property
    def warnings(self) -> Sequence[str]:
        return self._region.warnings

    @property
    def root(self) -> Floats:
        parts = np.split(self._region.root, len(self._region.root) // self._terms)
        return thin(np.hstack(parts)) / math.sqrt(len(parts))

    @property
    def points(self) -> Floats:
        return self._region.points.reshape(-1, self._terms)

    @property
    def sample(self) -> Floats:
        return self._region.sample.reshape(-1, self._terms)

    def settings(self, *, for_maximum: bool) -> Settings:
        return self._region.settings(for_maximum=for_maximum)


Region = PointRegion | SpreadRegion | EveryResponse
