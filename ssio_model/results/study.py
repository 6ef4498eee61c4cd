"""A compiled problem together with the user's labels, which is all that results need of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.power import Hypothesis
from ssio_model.problem import Problem
from ssio_model.problem.correlation import Correlation
from ssio_model.problem.replication import Settings
from ssio_model.problem.slots import BlockLimit
from ssio_model.results.statement import Statement
from ssio_model.results.variation import Variation
from ssio_model.tables.table import Table

if TYPE_CHECKING:
    from ssio_model.results.summaries.power import PowerSettings

PLAIN_CRITERIA = ("A", "D", "E", "I", "G", "T")


class PredictionRegion(Protocol):
    """Where predictions are wanted. Each array is worked out when it is first read, and may raise ModelError."""

    @property
    def description(self) -> str:
        """Such as "the 27 candidate rows" or "the 4 rows of corners.csv"."""

    @property
    def root(self) -> Floats:
        """K, (p, s), where K K' is the mean of x x' over the region."""

    @property
    def points(self) -> Floats:
        """(m, p): the x over which G is the maximum."""

    @property
    def sample(self) -> Floats:
        """(m, p): at most a few thousand x of equal weight, for plots."""

    @property
    def warnings(self) -> Sequence[str]:
        """About the arrays that have been read so far."""


class FittedRuns(Protocol):
    """The runs that an analysis would fit together: those of a design, and then the completed ones."""

    @property
    def completed_information(self) -> Floats:
        """(p, p): the problem's `prior` without the prior precision."""

    @property
    def has_weight(self) -> Flags:
        """(runs,): which have a weight above 0."""

    @property
    def count(self) -> int:
        """Of those."""

    @property
    def observed(self) -> Flags:
        """(count, responses): which each of them gave, or will."""

    @property
    def settings(self) -> Ints:
        """(count,): a code from 0 for each one's setting of the columns that the terms read."""

    @property
    def labels(self) -> Ints:
        """(runs, levels): each run's block at each level, numbered from 0. Without blocks there is no level."""

    @property
    def left_out(self) -> tuple[str, ...]:
        """The q columns of the two-factor interactions that the formula leaves out. ModelError if they are too many."""

    @property
    def basis(self) -> Floats | None:
        """As in `Problem`, for the p + q columns of `matrices`."""

    @property
    def values(self) -> dict[str, Floats]:
        """(runs,) for each name that the terms read, with any parameters at their centre."""

    def precisions(self, category: str) -> Floats:
        """For its levels, in any order: the reciprocal of the variance of the mean of independent runs."""

    def matrices(self, draws: Floats) -> Floats:
        """(draws, runs, p + q), weighted, for `draws` of the design's unknown cells in (draws, its runs, u)."""


@dataclass(frozen=True)
class Runs:
    """A design made anywhere, read against a model."""

    problem: Problem  # one row for each run, with its free cells fixed and no limits; its blocks are `members`
    twins: Ints  # (runs,): the first run that shares this run's unknown cells, being a repeat of the same row
    fitted: FittedRuns
    rows: Ints  # (runs,): the candidate row of each run, or -1 where it is none of them
    used: Floats  # (rows of the model's system,): each total, or NaN where it can't be told
    extras: Floats | None  # the extra variables that say which levels are set up; None where that can't be told
    in_blocks: Mapping[BlockLimit, tuple[Floats, Flags]]  # as `Problem.block_totals` gives them
    broken: tuple[str, ...]  # a sentence for each constraint that the runs break
    unchecked: tuple[str, ...]  # a sentence for each constraint that can't be checked, saying why
    lost: int  # further runs of the table, which gave no result and are not counted


@dataclass(frozen=True)
class WholeCounts:
    """Of a table in partitions, of which a study has only a shortlist."""

    ruled_out: int  # rows
    open_cells: Mapping[str, int]  # in each column that has free cells


@dataclass(frozen=True)
class Rival:
    """One of the `models`."""

    name: str
    weight: float  # its share
    text: str  # in words
    study: "Study"
    shape: Callable[[Table], tuple[Floats | None, Floats]]  # at these rows: its guessed mean, if any, and its terms


@dataclass(frozen=True)
class Study:
    problem: Problem
    table: Table  # the candidates, or the generated grid; `problem.free.names` and `.unknown.names` are its columns
    imputed: Flags  # (n, c): the blank cells in the columns of `problem.free`, even those whose bounds are equal
    id_column: str | None
    ids: Sequence[Any]  # (n,): each row's id as typed, or its position where there is no id column
    group_column: str | None
    experiment_ids: Sequence[Any]  # (experiments,): the same as `ids`, or with `group` each group's name
    criterion_name: str  # "A", "D", "E", "I", "G", "T", "c" or "pairwise"
    criterion_text: str  # the same, or "A of temp, dose" or "c: temp - dose"
    criterion_named: Callable[[str], Criterion]  # any of PLAIN_CRITERIA, over every term; I and G read the region
    hypotheses: Callable[["PowerSettings"], Mapping[str, Hypothesis]]  # for each term, that it has no effect
    power_settings: "PowerSettings"  # those of the model's target for power, or else the defaults
    variation: Variation  # The problem's rows are already divided by its noise.
    region: PredictionRegion
    columns: tuple[str, ...]  # the columns that the terms read
    limited_columns: tuple[str, ...]  # those that the constraints read
    categories: Mapping[str, tuple[str, ...]]  # the terms' categorical columns, and their levels
    baselines: Mapping[str, str]  # the level that is coded as zeros, where there is one
    contrasts: str  # "treatment", "sum" or "orthogonal"
    scale: str  # "none", "range" or "standard"
    costs: Mapping[int, str]  # row of the system -> its cost as the user wrote it
    completed: int  # runs already made, whose information is in `problem.prior`
    inputs: tuple[Path, ...]  # every file that was read, the model file included
    warnings: tuple[str, ...]  # found in compiling, such as one column's units dominating the criterion
    read_runs: Callable[[Table], Runs]
    statement: Callable[[Table, tuple[str, ...]], Statement]  # given the run sheet and its columns for the results
    # For each category with blanks, the level that each code stands for.
    cell_levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # For a grid that has no rows, the levels of each factor that has a list of them.
    unlisted: Mapping[str, tuple[Any, ...]] | None = None
    held: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the columns that each level of blocks holds
    resets: Mapping[str, str] = field(default_factory=dict)  # the column whose changes start a level's blocks
    lost: int = 0  # runs that gave no result, and are not counted
    curve_facts: tuple[tuple[str, str], ...] = ()  # its mean, family and parameters, in words
    family: str = "normal"
    whole: WholeCounts | None = None
    factors: tuple[str, ...] = ()  # those of `factors`
    is_grid: bool = False  # whether the candidates are their combinations, and not the rows of `experiments`
    responses: tuple[str, ...] = ()  # the columns that will hold the results; none unless the model names them
    names_criterion: bool = True  # False where the criterion is only the default
    fitted: "Study | None" = None  # that of the formula alone, where there are potential terms
    rivals: tuple[Rival, ...] = ()  # `problem` then joins theirs. What it leaves unsaid is that of the largest
    settings: Callable[[], Settings] | None = None  # what tells runs apart
    compared: str | None = None  # the category of `pairwise`
    given_blocks: Mapping[str, str] = field(default_factory=dict)  # the column of each level that has `by`
    within: tuple[str, ...] = ()  # the columns that runs must share to be correlated
    has_prior: bool = False  # whether the model has the key `prior`
    aims_by_guesses: bool = False  # whether single guesses decide what a singular design can estimate

    @property
    def correlation(self) -> Correlation | None:
        return self.problem.errors.correlation if self.problem.errors else None

    @property
    def coordinates(self) -> list[str]:
        """The numeric columns of the table over which the errors are correlated."""
        if self.correlation is None:
            return []
        names = (*self.correlation.distance, *(name for name, rho in self.correlation.along.items() if rho))
        return [name for name in names if name in self.table.columns and name not in self.problem.free.names]

    @property
    def has_terms(self) -> bool:
        """Without a formula, entropy and kriging estimate nothing. The problem's one term is then a placeholder."""
        return self.problem.of_field is None or self.problem.of_field.trend is not None

    @property
    def fits(self) -> dict[str, "Study"]:
        """The models that the results will be fitted with. A lone one has no name."""
        return {rival.name: rival.study for rival in self.rivals} or {"": self.fitted or self}

    def with_respondents(self, respondents: float) -> "Study":
        """For a choice experiment whose respondents are minimised, once their number is known."""
        return replace(
            self,
            problem=self.problem.with_respondents(respondents),
            fitted=self.fitted.with_respondents(respondents) if self.fitted else None,
            read_runs=partial(_read_for, self.read_runs, respondents),
        )

    @property
    def uses_region(self) -> bool:
        return self.criterion_name in ("I", "G", "kriging")


def _read_for(read_runs: Callable[[Table], Runs], respondents: float, table: Table) -> Runs:
    runs = read_runs(table)
    return replace(runs, problem=runs.problem.with_respondents(respondents))
