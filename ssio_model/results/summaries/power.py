"""What the tests of a design's terms will be able to detect."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.criteria.freedom import Blocks, pure_error
from ssio_model.criteria.mean_power import MeanPower
from ssio_model.criteria.power import Hypothesis, noncentrality_for, power_of
from ssio_model.engine.outcome import Selection
from ssio_model.problem.block_freedom import Freedom
from ssio_model.problem.goals import LARGEST_ASKED, SMALLEST_ASKED, PowerTarget, Target
from ssio_model.results.study import Runs, Study
from ssio_model.results.summaries.aliases import Aliases, aliases_of
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.precision import Precision, precision_of
from ssio_model.space.scenarios.fresh_draws import values_for_power
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted

CUSTOMARY_POWER = 0.8
_MOST_ENTRIES = 2_000_000  # lines x settings, whose rank is worked out
_NOTHING_LEFT = 1e-8  # of a setting's column, once the blocks have taken their share
NO_POWER_FOR_CHOICES = "Power depends on how many people answer. To see it, give the model `respondents`."
NO_TERMS = "The model has no `formula`, so there is no term to estimate or to test."


@dataclass(frozen=True)
class PowerSettings:
    """What the tests are to detect. By default, a difference of twice the noise, or a curve's guesses."""

    effect: float | None = None
    alpha: float = 0.05
    difference: float | Mapping[str, float] | None = None
    category_effect: float | None = None  # in place of `effect`, for the terms that have a category

    def __post_init__(self) -> None:
        if self.effect is not None and self.difference is not None:
            raise ModelError("Give either `difference` or `effect`, not both.")
        if self.effect is not None and not _is_between(self.effect, SMALLEST_ASKED, LARGEST_ASKED):
            raise ModelError(
                f"`effect` must be a positive number, not {self.effect!r}. It is the size of a coefficient over the "
                "standard deviation of the noise."
            )
        for difference in self.difference.values() if isinstance(self.difference, Mapping) else [self.difference]:
            if self.difference is not None and not _is_between(difference, SMALLEST_ASKED, LARGEST_ASKED):
                raise ModelError(
                    f"`difference` must be a positive number, not {difference!r}. It is the change in the mean "
                    "response that is to be detected."
                )
        if not _is_between(self.alpha, 0, 1):
            raise ModelError(f"`alpha` must be above 0 and below 1, as 0.05 is, not {self.alpha!r}.")

    def changed(
        self, effect: float | None, alpha: float | None, difference: float | Mapping[str, float] | None
    ) -> "PowerSettings":
        """With whichever of these are given. An effect or a difference replaces all that was to be detected."""
        alpha = self.alpha if alpha is None else alpha
        if effect is None and difference is None:
            return replace(self, alpha=alpha)
        return PowerSettings(effect, alpha, difference)


@dataclass(frozen=True)
class TermTest:
    term: str
    hypothesis: Hypothesis
    noncentralities: Floats  # where the difference or the effect that is given is 1; one for each draw of a prior
    freedom: float  # of its error
    errors: tuple[str, ...]  # the levels of blocks that it is tested against; empty for the runs' own error
    weakest: str  # the one of those that has the fewest degrees of freedom

    @property
    def rank(self) -> int:
        return self.hypothesis.rank

    def power(self, given: float | Floats, alpha: float) -> Floats:
        """NaN where nothing is left to estimate the error."""
        with np.errstate(over="ignore"):
            noncentralities = np.multiply.outer(np.square(given), self.noncentralities)
        return np.asarray(power_of(noncentralities, self.rank, self.freedom, alpha).mean(axis=-1))

    def effect_for(self, power: float, alpha: float) -> float:
        """The least difference or effect that has this power."""
        needed = noncentrality_for(power, self.rank, self.freedom, alpha)
        if not self.noncentralities.all():
            return math.inf
        if len(self.noncentralities) == 1 or not 0 < needed < math.inf:
            return math.sqrt(needed / self.noncentralities[0])
        risk = MeanPower(asked=power, rank=self.rank, freedom=self.freedom, alpha=alpha)
        return math.sqrt(needed * float(risk.combine(1 / self.noncentralities)))


class PowerAnalysis:
    """Of a design's runs and the completed ones together. A test reads the data alone, so a `prior` is left out."""

    def __init__(self, study: Study, runs: Runs, precision: Precision | None, settings: PowerSettings) -> None:
        """`precision` is the design's own, with the prior."""
        self.settings = settings
        self.runs = runs
        problem = runs.problem
        cells = problem.free.start
        observed = runs.fitted.completed_information
        self.omits_prior = not np.array_equal(observed, problem.prior)
        self._is_choice = problem.utility is not None
        self.lacks_respondents = self._is_choice and problem.survey.respondents is None
        self._has_terms = study.has_terms
        if self.lacks_respondents or not study.has_terms:
            precision = None
        elif self.omits_prior:
            problem = replace(problem, prior=observed, own_precision=0 * observed if problem.parameters else None)
            precision = precision_of(problem, runs.twins, cells)
        hypotheses = study.hypotheses(settings) if study.has_terms else {}
        self.is_guessed = any(hypothesis.guess for hypothesis in hypotheses.values())
        self.by_difference = settings.effect is None and not self.is_guessed
        self._terms = tuple(hypotheses)
        fitted = runs.fitted
        labels = fitted.labels[fitted.has_weight] if problem.errors else np.zeros((fitted.count, 0), dtype=int)
        keys, answers = np.column_stack([fitted.settings, labels]), fitted.observed
        self.keys = keys  # each run's setting, and then its blocks
        self.pure_error = sum(pure_error(keys[own, 0], keys[own, 1:]) for own in answers.T)
        if problem.errors and any(study.variation.random.values()):
            self.pure_error = _beside_random_effects(runs, keys)
        self.lack_of_fit: int | None = None
        self.tests: list[TermTest] = []  # empty where the runs are singular
        if precision is None or answers.sum() < len(problem.term_names):
            return
        counted = replace(problem, has_weights=False, observed=int(answers.sum()) - len(cells) * problem.responses)
        self._split = partial(Freedom(counted).of_design, np.arange(len(cells)), cells, None)
        errors, left = self._split(hypotheses)
        self.lack_of_fit = max(left - self.pure_error, 0)
        names = [*(level.name for level in (problem.errors.levels if problem.errors else ())), ""]
        for term, hypothesis in hypotheses.items():
            if hypothesis.guess and not hypothesis.guess.least:
                variances = np.array([np.inf])
            elif problem.parameters:
                variances = values_for_power(problem, hypothesis.criterion(), runs.twins, cells, None)
            else:
                variances = np.array([hypothesis.largest_variance(precision.root)])
            error = errors[term]
            against = tuple(names[level] for level in error.levels), names[error.weakest]
            self.tests.append(TermTest(term, hypothesis, hypothesis.multiple**2 / variances, error.freedom, *against))

    def freedom_for(self, target: Target) -> float:
        """A target may test its term in another way than the `settings` do, and so against another error."""
        if not (self.tests and isinstance(target, PowerTarget)):
            return 0
        return self._split({target.term: target.hypothesis})[0][target.term].freedom

    @property
    def power(self) -> dict[str, float | None]:
        alpha = self.settings.alpha
        found = {test.term: float(test.power(test.hypothesis.given, alpha)) for test in self.tests if test.freedom}
        return {term: found.get(term) for term in self._terms}

    @property
    def freedom(self) -> dict[str, float | None]:
        if not self._has_terms:
            return {}
        found = {test.term: test.freedom for test in self.tests}
        whole = {"pure_error": self.pure_error, "lack_of_fit": self.lack_of_fit}
        whole = dict.fromkeys(whole) if self._is_choice else whole
        return {f"{term}'" if term in whole else term: found.get(term) for term in self._terms} | whole

    @cached_property
    def aliases(self) -> Aliases | str:
        """Or the reason why there are none."""
        if self._is_choice:
            return "They are not worked out for a choice experiment."
        if not self._has_terms:
            return NO_TERMS
        if not self.tests:
            return "These runs can't estimate every term."
        try:
            return aliases_of(self.runs)
        except ModelError as error:
            return str(error)

    @property
    def warnings(self) -> list[str]:
        if self.lacks_respondents:
            return [NO_POWER_FOR_CHOICES]
        if not self.tests and self.omits_prior:
            return ["Without the prior these runs can't estimate every term, so no power or alias is given."]
        return self.untested

    @property
    def untested(self) -> list[str]:
        """A warning for each error that has no degrees of freedom."""
        warnings = []
        lacking = {test.term: test.weakest for test in self.tests if not test.freedom}
        for level in dict.fromkeys(lacking.values()):
            terms = [quoted(term) for term, own in lacking.items() if own == level]
            which = "no term can" if len(terms) == len(self.tests) else f"{listed(terms)} can't"
            error = f"the error between the blocks of {quoted(level)}" if level else "the error"
            warnings.append(
                f"No degrees of freedom are left to estimate {error}, so {which} be tested. More "
                f"{'blocks' if level else 'runs'} would give some."
            )
        return warnings


def _beside_random_effects(runs: Runs, keys: Ints) -> int:
    """The pure error, where a block does more than shift its runs. It errs low for a very large design."""
    errors, responses = runs.problem.errors, runs.problem.responses
    assert errors is not None
    loadings = runs.problem.loadings(np.arange(len(runs.twins)))
    loadings = np.vstack([loadings, errors.earlier.lines[:, -errors.effects :]]) if errors.earlier else loadings
    is_seen = runs.fitted.observed.ravel()
    loadings = loadings[runs.fitted.has_weight.repeat(responses)][is_seen]
    keys = keys.repeat(responses, axis=0)
    settings = np.unique((keys[:, 0] * responses + np.arange(len(keys)) % responses)[is_seen], return_inverse=True)[1]
    labels = np.column_stack([np.unique(own, return_inverse=True)[1] for own in keys[is_seen, 1:].T])
    blocks = Blocks(labels, loadings, errors.has_effects)
    if len(settings) * settings.max() > _MOST_ENTRIES:
        return max(len(settings) - blocks.rank - int(settings.max()) - 1, 0)
    left = blocks.residuals(1.0 * (settings[:, None] == np.arange(settings.max() + 1)))
    return len(settings) - blocks.rank - int(np.linalg.matrix_rank(left, _NOTHING_LEFT))


def design_runs(study: Study, selection: Selection, fit: Study | None = None) -> Runs:
    """By way of the run sheet, so that it is what an evaluation of the sheet gives."""
    sheet, _ = FilledRuns.of(study, selection).sheet(None)
    return (fit or study.fitted or study).read_runs(Table.from_frame(sheet, "the design"))


def design_analysis(study: Study, selection: Selection, fit: Study | None = None) -> PowerAnalysis:
    """`fit` is one of the study's `fits`, where it has several."""
    runs = design_runs(study, selection, fit)
    study = fit or study.fitted or study
    precision = precision_of(runs.problem, runs.twins, runs.problem.free.start)
    return PowerAnalysis(study, runs, precision, study.power_settings)


def design_analyses(study: Study, selection: Selection) -> dict[str, PowerAnalysis]:
    """For each of the study's `fits`."""
    return {name: design_analysis(study, selection, fit) for name, fit in study.fits.items()}


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high
