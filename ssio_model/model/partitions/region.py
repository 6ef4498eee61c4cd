"""The whole table as the region of prediction."""

import math
from typing import Any

from ssio_constraints.arrays import Floats
from ssio_model.model.fault_list import counted
from ssio_model.model.partitions.recipe import ChunkRecipe
from ssio_model.model.partitions.refusals import refusal
from ssio_model.model.partitions.survey import Survey
from ssio_model.model.prediction.regions import SpreadRegion


class SurveyedRegion:
    """`sample` is a frame of rows drawn at random, for the plots."""

    def __init__(self, recipe: ChunkRecipe, survey: Survey, sample: Any) -> None:
        self._survey = survey
        self._of_sample = recipe.part(sample).region
        self.warnings = survey.region_warnings
        self.description = f"the {counted(survey.in_region, 'candidate row')}"
        if survey.in_region < recipe.layout.total:
            self.description += " that `where` leaves"
        if isinstance(self._of_sample, SpreadRegion):
            self.description += ", with their blank cells spread over what they may take"

    @property
    def root(self) -> Floats:
        return self._survey.region_root / math.sqrt(self._survey.in_region)

    @property
    def points(self) -> Floats:
        raise refusal("The criterion G without a `region`")

    @property
    def sample(self) -> Floats:
        return self._of_sample.sample
