"""The rows that are in memory, and the passes that find better ones."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Ints
from ssio_constraints.base import Constraint
from ssio_constraints.errors import InfeasibleError, ModelError, SsioError
from ssio_constraints.wording import listed
from ssio_model.drivers.partitions.bounds import relaxation
from ssio_model.drivers.partitions.pricing import Offer, Quote, RowPricer
from ssio_model.drivers.partitions.ranking import Ranking, batch_size
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import numerics
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.partitions.passes import Passes
from ssio_model.model.partitions.picks import Picks, by_level
from ssio_model.model.partitions.recipe import ChunkRecipe, read_recipe
from ssio_model.model.partitions.refusals import require_supported
from ssio_model.model.partitions.region import SurveyedRegion
from ssio_model.model.partitions.survey import SAMPLE, Survey, likely_runs
from ssio_model.model.schema.sections import TableFile
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Problem
from ssio_model.results.study import Study, WholeCounts
from ssio_model.tables.partitions.base import PartitionedTable, in_order
from ssio_model.tables.partitions.dask_frame import DaskTable, dask_client
from ssio_model.tables.partitions.folder import ParquetFolder
from ssio_model.tables.text import quoted

_BEST = "best"
_PILOT_CELLS = 2_000_000  # of its model matrix: more gives prices nearer the whole table's, and takes longer
_MOST_PILOT_ROWS = 100_000
_LEAST_TABLE = 5  # times the pilot's rows, below which a pass costs less than a pilot


class Shortlist:
    """Making one surveys the table. It is the `LargeTable` of `drivers.partitions`."""

    def __init__(self, spec: Spec, sources: Sources, passes: Passes, warnings: list[str]) -> None:
        self._passes = passes
        self._warnings = warnings  # grows if a worker fails
        self._recipe, needed = read_recipe(spec, sources, passes)
        runs = likely_runs(spec, passes.terms)
        task = partial(Survey.of, self._recipe, runs, batch_size(runs), self._pilot(needed))
        survey = passes.summary("survey", task, self._recipe.columns)
        self._survey = survey
        if spec.where and not survey.in_region:
            blamed = listed(map(quoted, spec.where))
            raise InfeasibleError(f"No row of {passes.table.layout.source} can meet `where`: {blamed}.", ["where"])
        sample = survey.picks.rankings[SAMPLE].rows
        self._frame = in_order([needed, survey.picks.frame, survey.span.frame])
        self._offered = self._frame.iloc[:0]
        self._region = SurveyedRegion(self._recipe, survey, self._frame.loc[np.sort(sample)] if len(sample) else needed)
        self._study = self._recipe.shortlist(self._frame, self._region)
        self.inputs = self._study.inputs
        self.is_whole = len(sample) == survey.usable
        self.most_runs = survey.most_runs(self.problem.system)

    def _pilot(self, needed: Any) -> Quote | None:
        """The prices of the table's first rows alone. Picking by them in the survey usually saves a pass."""
        count = min(_PILOT_CELLS // self._passes.terms, _MOST_PILOT_ROWS)
        if self._recipe.spec.impute or self._recipe.layout.total < _LEAST_TABLE * count:
            return None  # with free cells a pass is nearly all pricing, so nothing would be saved
        frame = in_order([needed, self._passes.fetch(np.arange(count), self._recipe.columns)])
        try:
            with numerics():
                return relaxation(self._recipe.shortlist(frame, None).problem, math.inf, lambda: False).quote
        except SsioError:  # these rows hold no design, or a fault that the survey will report
            return None

    @property
    def problem(self) -> Problem:
        return self._study.problem

    @property
    def rows(self) -> Ints:
        return np.asarray(self._frame.index, dtype=int)

    def offers(self, quotes: Sequence[Quote], stop: Stop) -> list[Offer] | None:
        task = partial(_Priced.of, self._recipe, tuple(quotes), batch_size(quotes[0].runs), self.rows)
        priced = self._passes.summary_unless(stop, "pricing", task, self._recipe.columns)
        if priced is None:
            return None
        self._offered = in_order([picks.frame for picks in priced.picks])
        return [
            Offer(np.asarray(picks.frame.index, dtype=int), picks.rankings[_BEST], ceilings)
            for picks, ceilings in zip(priced.picks, priced.ceilings, strict=True)
        ]

    def admit(self, rows: Ints) -> None:
        self._frame = in_order([self._frame, self._offered.loc[rows]])
        self._study = self._recipe.shortlist(self._frame, self._region)

    def study(self, *, with_every_column: bool) -> Study:
        """The passes leave out the columns that the model doesn't read, which a run sheet has all the same."""
        study = self._study
        table = self._passes.table
        others = [column for column in table.columns if column not in self._frame.columns]
        if others and with_every_column:
            frame = pd.concat([self._frame, self._passes.fetch(self.rows, others)], axis=1)
            study = replace(study, table=self._recipe.table(frame[list(table.columns)]))
        open_cells = dict(zip(study.problem.free.names, self._survey.open_cells.tolist(), strict=True))
        counts = WholeCounts(table.layout.total - self._survey.usable, open_cells)
        return replace(study, whole=counts, warnings=(*study.warnings, *self._warnings))


@contextmanager
def surveyed(
    spec: Spec,
    own: Sequence[Constraint],
    open_others: Callable[[Spec], Sources],
    folder: Path,
    settings: Settings,
    clock: Clock,
) -> Iterator[Shortlist]:
    require_supported(spec, own, settings)
    sources = open_others(spec.model_copy(update={"experiments": None}))
    table: PartitionedTable
    client = None
    if isinstance(spec.experiments, TableFile):
        table = ParquetFolder(folder / spec.experiments.path)
    else:
        client = dask_client(settings.executor)
        table = DaskTable(spec.experiments, client)
    if not table.layout.total or not table.columns:
        raise ModelError(f"There are no rows in {table.layout.source}.")
    sources = replace(sources, inputs=(*sources.inputs, *table.files))
    runner = Runner(clock, settings.threads, settings.executor)
    yield Shortlist(spec, sources, Passes(table, runner, client), runner.warnings)


@dataclass(frozen=True)
class _Priced:
    """For each quote, among the rows outside the shortlist."""

    picks: tuple[Picks, ...]
    ceilings: tuple[Ranking, ...]

    @classmethod
    def of(cls, recipe: ChunkRecipe, quotes: Sequence[Quote], room: int, shortlist: Ints, chunk: Any) -> "_Priced":
        problem = recipe.part(chunk).problem
        rows = chunk.index.to_numpy()
        most = problem.system.most[: len(rows)]
        barred = most == 0
        barred[shortlist[(shortlist >= rows[0]) & (shortlist <= rows[-1])] - rows[0]] = True
        pricer = RowPricer(problem)
        picks = []
        ceilings = []
        for quote in quotes:
            found, proven = (np.where(barred, -np.inf, gains[: len(rows)]) for gains in pricer.gains(quote))
            rankings: dict[Hashable, Ranking] = dict(by_level(problem.system, rows, found, quote.runs))
            rankings[_BEST] = Ranking.batch(rows, found, most, room, quote.runs, len(problem.term_names))
            picks.append(Picks.of(chunk, rankings))
            ceilings.append(Ranking.of(rows, proven, most, room))
        return cls(tuple(picks), tuple(ceilings))

    def merged(self, later: "_Priced") -> "_Priced":
        picks = tuple(ours.merged(theirs) for ours, theirs in zip(self.picks, later.picks, strict=True))
        ceilings = tuple(ours.merged(theirs) for ours, theirs in zip(self.ceilings, later.ceilings, strict=True))
        return _Priced(picks, ceilings)
