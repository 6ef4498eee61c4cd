"""What the F tests of a design's terms will be able to detect."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.criteria.freedom import column_levels, freedom_from_counts, pure_error
from ssio_model.criteria.power import noncentrality_for, power_of
from ssio_model.engine.outcome import Selection
from ssio_model.problem.blocking import FIXED
from ssio_model.results.study import Runs, Study
from ssio_model.results.summaries.aliases import Aliases, aliases_of
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.precision import Precision, precision_of
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted


@dataclass(frozen=True)
class PowerSettings:
    effect: float = 1.0
    alpha: float = 0.05

    def __post_init__(self) -> None:
        if not _is_between(self.effect, 0, math.inf):
            raise ModelError(
                f"`effect` must be a positive number, not {self.effect!r}. It is the size of a coefficient over the "
                "standard deviation of the noise."
            )
        if not _is_between(self.alpha, 0, 1):
            raise ModelError(f"`alpha` must be above 0 and below 1, as 0.05 is, not {self.alpha!r}.")


@dataclass(frozen=True)
class TermTest:
    term: str
    rank: int
    freedom: int  # of its error
    noncentrality: float  # for an effect of 1
    between: str = ""  # the level of blocks whose error it is tested against; empty for the runs' own

    def power(self, effect: float | Floats, alpha: float) -> Floats:
        """NaN where nothing is left to estimate the error."""
        with np.errstate(over="ignore"):
            return power_of(np.square(effect) * self.noncentrality, self.rank, self.freedom, alpha)

    def effect_for(self, power: float, alpha: float) -> float:
        return math.sqrt(noncentrality_for(power, self.rank, self.freedom, alpha) / self.noncentrality)


class PowerAnalysis:
    """Of a design's runs and the completed ones together. An F test reads the data alone, so a prior is left out."""

    def __init__(self, study: Study, runs: Runs, precision: Precision | None, settings: PowerSettings) -> None:
        """`precision` is the design's own, with the prior."""
        self.settings = settings
        self._runs = runs
        observed = runs.fitted.completed_information
        self.omits_prior = not np.array_equal(observed, runs.problem.prior)
        self._why_untested = study.why_untested
        if self._why_untested:
            precision = None
        elif self.omits_prior:
            precision = precision_of(replace(runs.problem, prior=observed), runs.twins, runs.problem.free.start)
        columns = len(runs.problem.term_names)
        count = runs.fitted.count
        hypotheses = study.hypotheses()
        self._terms = tuple(hypotheses)
        labels = list(runs.fitted.labels.T)
        self._levels = runs.problem.blocking.levels if runs.problem.blocking else ()
        self.pure_error = pure_error(runs.fitted.settings, *labels[-1:])
        self.lack_of_fit: int | None = None
        self.tests: list[TermTest] = []  # empty where the runs are singular
        if precision is None or count < columns:
            return
        depths = np.zeros(columns, dtype=int)
        if labels:
            terms = [term for term, hypothesis in hypotheses.items() for _ in range(hypothesis.rank)]
            depths = column_levels(runs.fitted.matrix, labels, terms)
        blocks = [int(own.max()) + 1 for own in labels]
        freedom = freedom_from_counts(count, depths, blocks, [level.variance == FIXED for level in self._levels])
        within = count - sum(blocks[-1:]) - np.count_nonzero(depths == len(blocks))
        self.lack_of_fit = max(int(within) - self.pure_error, 0)
        first = 0
        for term, hypothesis in hypotheses.items():
            noncentrality = hypothesis.noncentrality(precision.root)
            between = [level.name for level in self._levels[max(depths[first], 0) :]]
            self.tests.append(TermTest(term, hypothesis.rank, int(freedom[first]), noncentrality, *between[:1]))
            first += hypothesis.rank

    @property
    def power(self) -> dict[str, float | None]:
        effect = float(self.settings.effect)
        found = {test.term: float(test.power(effect, self.settings.alpha)) for test in self.tests if test.freedom}
        return {term: found.get(term) for term in self._terms}

    @property
    def freedom(self) -> dict[str, int | None]:
        found = {test.term: test.freedom for test in self.tests}
        whole = {"pure_error": self.pure_error, "lack_of_fit": self.lack_of_fit}
        return {f"{term}'" if term in whole else term: found.get(term) for term in self._terms} | whole

    @cached_property
    def aliases(self) -> Aliases | str:
        """Or the reason why there are none."""
        if self._why_untested:
            return f"They go with the F tests, and there are none when {self._why_untested}."
        if not self.tests:
            return "These runs can't estimate every term."
        try:
            return aliases_of(self._runs)
        except ModelError as error:
            return str(error)

    @property
    def warnings(self) -> list[str]:
        if self._why_untested:
            return [f"No power or alias is given, since {self._why_untested}."]
        if not self.tests and self.omits_prior:
            return ["Without the prior these runs can't estimate every term, so no power or alias is given."]
        return self.untested

    @property
    def untested(self) -> list[str]:
        """A warning for each error that has no degrees of freedom."""
        warnings = []
        for level in dict.fromkeys(test.between for test in self.tests if not test.freedom):
            terms = [quoted(test.term) for test in self.tests if test.between == level]
            which = "no term can" if len(terms) == len(self.tests) else f"{listed(terms)} can't"
            error = f"the error between the blocks of {quoted(level)}" if level else "the error"
            warnings.append(
                f"No degrees of freedom are left to estimate {error}, so {which} be tested. More "
                f"{'blocks' if level else 'runs'} would give some."
            )
        return warnings


def design_analysis(study: Study, selection: Selection) -> PowerAnalysis:
    """By way of the run sheet, so that it is what an evaluation of the sheet gives."""
    sheet, _ = FilledRuns.of(study, selection).sheet(None)
    runs = study.read_runs(Table.from_frame(sheet, "the design"))
    return PowerAnalysis(study, runs, precision_of(runs.problem, runs.twins, runs.problem.free.start), PowerSettings())


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high
