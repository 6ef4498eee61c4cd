"""The score of a design that was made anywhere."""

import math
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError, SsioError
from ssio_model.criteria.base import Criterion
from ssio_model.drivers.methods import certify
from ssio_model.drivers.respondents import fewest_for
from ssio_model.engine.outcome import Certificate
from ssio_model.problem import Problem
from ssio_model.problem.goals import PowerTarget, Target
from ssio_model.results.result import Result
from ssio_model.results.study import PLAIN_CRITERIA, Runs, Study
from ssio_model.results.suffixes import REPORT_SUFFIXES
from ssio_model.results.summaries.checks import check_fields, check_grids, checks_of, missed_checks, unchecked_notes
from ssio_model.results.summaries.efficiency_factor import EfficiencyFactor, has_efficiency_factor
from ssio_model.results.summaries.goals import missed_targets, target_fields, targets_grid
from ssio_model.results.summaries.power import NO_TERMS, PowerAnalysis, PowerSettings
from ssio_model.results.summaries.precision import given_up_sentence, precision_by_rank
from ssio_model.results.summaries.spread import spread_facts, spread_fields, value_phrase
from ssio_model.results.summaries.totals import budgets_of, condensed, totals_grid, totals_of
from ssio_model.results.summaries.variances import VarianceErrors, relative_column, relative_to_guesses
from ssio_model.results.views.coefficients import treatments_as_one
from ssio_model.results.views.elements import Column, Element, Facts, Grid, Note
from ssio_model.results.views.power_tables import power_elements
from ssio_model.results.views.wording import (
    ESTIMATE_DIGITS,
    bound_fact,
    counted,
    criterion_facts,
    figure,
    meaning,
    percent,
)
from ssio_model.space.scenarios.fresh_draws import spread_of, values_for_power
from ssio_model.space.scenarios.spread import Spread
from ssio_model.tables.disk.output_files import atomic_output, check_output
from ssio_model.tables.table import Table

_SEED = 0
_WIDEST_MEANING = 64  # characters: each fits whole


def evaluate(study: Study, runs: Table, settings: PowerSettings) -> "Evaluation":
    if not study.has_terms and (settings.effect or settings.difference):
        raise ModelError(f"{NO_TERMS} Leave out `{'effect' if settings.effect else 'difference'}`.")
    read = study.read_runs(runs)
    if study.problem.utility is not None and study.problem.minimised:
        judged = replace(read.problem, targets=study.problem.targets)  # Potential terms restate them.
        study = study.with_respondents(fewest_for(judged, read.twins, _SEED))
        read = study.read_runs(runs)
    study = replace(study, lost=study.lost + read.lost)
    try:
        certificate = certify(_rivals(study.problem, read))
    except SsioError as error:
        # A design can still be scored against a model that has no solution of its own.
        certificate = Certificate(None, str(error), None)
    if study.rivals:
        from ssio_model.results.rival_evaluation import RivalEvaluation

        return RivalEvaluation(
            study, {one.name: evaluate(one.study, runs, settings) for one in study.rivals}, certificate
        )
    return Evaluation(study, read, certificate, settings, study.fitted.read_runs(runs) if study.fitted else None)


def _rivals(problem: Problem, runs: Runs) -> Problem:
    """Where a cost is minimised, a design is compared with those that cost no more."""
    if problem.minimised is None or problem.utility is not None or math.isnan(cost := runs.used[problem.minimised.row]):
        return problem
    return problem.with_upper_limit(problem.minimised.row, cost)


class Evaluation(Result):
    """How good a given design is under a model. `Model.evaluate` returns one; don't build it yourself.

    Attributes:
        criterion: its name: "A", "D", "E", "I", "G", "T", "c", "pairwise", "entropy" or "kriging".
        value: the model's own criterion; lower is better. Infinite where the design can't estimate what it names.
        values: A, D, E, I, G and T over every term; I and G are None where the model has no finite region. For
            entropy, and kriging with no formula, there is no term, so this and all else about terms is empty.
        region: the points over which I and G were taken, or None.
        spread: with unknown cells or a prior, how the criterion varies over them, as in `Design`. Otherwise None.
        bound: a value that no design within the model's constraints can beat, or None.
        bound_reason: why there is no bound; otherwise None.
        efficiency: bound / value, or None. It can exceed 1 for a design that breaks a constraint.
        efficiency_factor: with `pairwise`, as in `Design`. Otherwise None.
        efficiency_factor_bound: what no design within the constraints that has these replications can exceed, or None.
        standard_errors: a Series with that of each coefficient, for the model's `noise`.
        variances: with `random`, or a `noise` that varies, the `value` and the `standard_error` of each variance
            between blocks and of each part of the noise. The latter is infinite for one that can't be estimated.
        relative_errors: a Series with each standard error over the value: for the coefficients that have guesses, and
            then for the `variances`.
        power: for each term of the formula, the power of its test; None where nothing is left to estimate the error.
        freedom: for each term, the degrees of freedom of its error, which are infinite where the family fixes its
            variance; and the design's `pure_error` and `lack_of_fit`.
        aliases: {term: {left-out term: coefficient}}, for the two-factor interactions that the formula leaves out.
        aliases_reason: why `aliases` is None, as it is where they are too many; otherwise None.
        models: with rival `models`, the `weight`, `value`, `bound` and `efficiency` under each. A term is then named
            with its model, as in "emax: h". Otherwise None.
        singular: whether some term can't be estimated from these runs.
        given_up: the coefficients that a singular design can't estimate, where its `value` is finite even so.
        feasible: False where a constraint is `broken`; None where none is, but some are `unchecked`; otherwise True.
        broken: a sentence for each constraint that the runs break, and each target that they miss.
        targets: for each target, what was `reached` and its limit, as in `Design`.
        respondents: of a choice experiment, or None. Under `minimise`, the fewest with whom it meets the targets.
        unchecked: a sentence for each constraint that these runs don't allow to be checked.
        budgets: for each budget's name, what is `used` and its limits, with set-ups split as in `Design`.
        warnings: sentences about anything that was assumed, or that you should check.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2, criterion="A")
        >>> evaluation = model.evaluate([{"dose": 0}, {"dose": 1}])
        >>> round(evaluation.value, 3), round(evaluation.efficiency, 2), evaluation.feasible
        (3.0, 0.33, True)
    """

    def __init__(
        self, study: Study, runs: Runs, certificate: Certificate, settings: PowerSettings, fitted: Runs | None = None
    ) -> None:
        """`fitted` are the same runs as the formula alone reads them, where there are potential terms."""
        self._study = study
        self._problem = runs.problem
        self._rows = runs.twins
        self._cells = runs.problem.free.start
        self._precision = precision_by_rank(study.problem, self._problem, self._rows, self._cells)
        own, precision = study.fitted or study, self._precision
        if fitted:
            precision = precision_by_rank(own.problem, fitted.problem, fitted.twins, fitted.problem.free.start)
        self.singular = study.has_terms and (precision is None or precision.singular is not None)
        self._totals = totals_of(study.problem.system, runs.used, runs.extras, None, runs.in_blocks)
        self._analysis = PowerAnalysis(own, fitted or runs, None if self.singular else precision, settings)
        self._analyses = {"": self._analysis}
        self.models: dict[str, dict[str, float | None]] | None = None
        self.power = self._analysis.power
        self.freedom = self._analysis.freedom
        aliases = self._analysis.aliases
        self.aliases = None if isinstance(aliases, str) else aliases.as_dict()
        self.aliases_reason = aliases if isinstance(aliases, str) else None
        self.criterion = study.criterion_name
        self.value, self._spread = self._score(study.problem.criterion)
        if self._problem.of_field:
            self.value = self._problem.field_value(self._rows)
        self.spread = spread_fields(self._spread)
        self.region: str | None = study.region.description if study.has_terms or study.uses_region else None
        self._variances = VarianceErrors(own, fitted or runs)
        self.variances = self._variances.fields
        warnings = [*study.warnings, *self._variances.warnings, *self._analysis.warnings]
        self.values = {name: self._plain_value(name, warnings) for name in PLAIN_CRITERIA if study.has_terms}
        self.warnings = tuple(dict.fromkeys((*warnings, *study.region.warnings)))  # the region's come with I and G
        self._compare(certificate)
        errors = np.inf if precision is None else precision.standard_errors
        self.standard_errors = pd.Series(errors, index=list(own.problem.term_names), name="standard_error")
        self.standard_errors = self.standard_errors.iloc[: None if study.has_terms else 0]
        self._factor = EfficiencyFactor()
        if has_efficiency_factor(study):
            self._factor = EfficiencyFactor.of(study, runs, self.value, self.bound)
        self.efficiency_factor, self.efficiency_factor_bound = self._factor.value, self._factor.bound
        self._relative = relative_to_guesses(study, self.standard_errors.to_numpy()).tolist()
        names = [*own.problem.term_names[: len(self._relative)], *self._variances.relative]
        shares = [*self._relative, *self._variances.relative.values()]
        self.relative_errors = pd.Series(shares, index=names, name="relative_error", dtype=float)
        lost = self.standard_errors.index[np.isinf(self.standard_errors)]
        self.given_up: tuple[str, ...] = tuple(lost) if self.value < math.inf else ()
        self.budgets = {
            name: {key: number for key, number in fields.items() if key != "shadow_price"}
            for name, fields in budgets_of(self._totals).items()
        }
        targets = study.problem.targets
        freedoms = list(map(self._analysis.freedom_for, targets))
        self._faults = runs.broken
        self.respondents = study.problem.survey.respondents
        self.unchecked = runs.unchecked
        self._judge(list(map(self._target_score, targets, freedoms)), freedoms)

    def _compare(self, certificate: Certificate) -> None:
        self.bound = None if certificate.bound is None else float(certificate.bound)
        self.bound_reason = certificate.reason if self.bound is None else None
        self._is_loose = certificate.is_loose_for(self.value)
        self.efficiency = None if self.bound is None else self.bound / self.value

    def _judge(self, scores: Sequence[float], freedoms: Sequence[float]) -> None:
        """Given the value of each target's criterion."""
        study = self._study
        self._reached = study.problem.reached(scores, freedoms)
        self._checks = checks_of(self._analyses.values())
        self.targets = target_fields(study.problem.targets, self._reached) | check_fields(study, self._checks)
        self.broken = (*self._faults, *missed_targets(study, scores, freedoms), *missed_checks(study, self._checks))
        self.feasible: bool | None = not self.broken
        if self.unchecked and not self.broken:
            self.feasible = None

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page with the scores, each term's power and the aliases. It fetches nothing.

        Args:
            path: ends in .html. A file there is replaced, unless the model reads it.

        Raises:
            ModelError: the file can't be written. What was there is left whole.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=4)
            >>> model.evaluate({"dose": [-1, -1, 1, 1]}).report("evaluation.html")
        """
        check_output(Path(path), self._study.inputs, REPORT_SUFFIXES)
        from ssio_model.results.views.report import evaluation_page

        scores = self._scores([])
        page = evaluation_page(self._study, len(self._rows), self._verdict(), scores, self._analyses, self.warnings)
        with atomic_output(Path(path)) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def _score(self, criterion: Criterion) -> tuple[float, Spread | None]:
        if self._precision is None or not self._precision.estimates_all_of(criterion):
            return math.inf, None
        if not self._problem.is_uncertain(self._rows):
            return float(criterion.of_root(self._precision.root)), None
        spread = spread_of(replace(self._problem, criterion=criterion), self._rows, self._cells, None, _SEED)
        return float(spread.value(self._study.problem.risk)), spread

    def _target_score(self, target: Target, freedom: float) -> float:
        if self._problem.of_field:
            return self.value
        if isinstance(target, PowerTarget) and self._problem.parameters and not self.singular:
            values = values_for_power(self._problem, target.criterion, self._rows, self._cells, None)
            return target.equivalent(values, freedom)
        return self._score(target.criterion)[0]

    def _plain_value(self, name: str, warnings: list[str]) -> float | None:
        try:
            criterion = self._study.criterion_named(name)
        except ModelError as error:
            self.region = None
            warnings.append(f"I and G are left out. {error}")
            return None
        return self._score(criterion)[0]

    def _fields(self) -> dict[str, Any]:
        names = (
            *("criterion", "value", "bound", "efficiency", "bound_reason", "values", "region", "spread", "singular"),
            *("given_up", "feasible", "broken", "unchecked", "budgets", "warnings"),
            *("power", "freedom", "aliases", "aliases_reason"),
        )
        fields = {name: getattr(self, name) for name in names}
        fields |= self._factor.fields
        fields |= {"models": self.models} if self.models else {}
        fields |= {"targets": self.targets} if self.targets else {}
        fields |= {"variances": self.variances} if self.variances else {}
        fields |= {"relative_errors": self.relative_errors.to_dict()} if len(self.relative_errors) else {}
        fields |= {"respondents": self.respondents} if self.respondents else {}
        return {**fields, "size": len(self._rows), "standard_errors": self.standard_errors.to_dict()}

    def _view(self) -> list[Element]:
        return [Note(self._verdict(), "lead"), *self._scores(power_elements(self._study, self._analysis))]

    def _scores(self, tests: list[Element]) -> list[Element]:
        elements: list[Element] = []
        faults = [("Broken", text) for text in self.broken] + [("Not checked", text) for text in self.unchecked]
        if faults:
            elements.append(Facts(faults))
        if self.value < math.inf and self._study.has_terms:
            elements += [self._values_grid(), *self._errors_grids()]
            elements += [] if self.singular else tests
        if self._reached:
            elements.append(targets_grid(self._study, self._reached))
        elements += [*check_grids(self._study, self._checks), *unchecked_notes(self._study, self._checks)]
        if shown := condensed(self._totals):
            elements.append(totals_grid(shown))
        rival = "design as cheap" if self._study.problem.minimised else "design within the constraints"
        bound = bound_fact(self.bound, self.bound_reason, rival, is_loose=self._is_loose)
        facts = [*criterion_facts(self._study), *spread_facts(self._spread, self._problem), bound, *self._factor.facts]
        return [*elements, Facts(facts)]

    def _verdict(self) -> str:
        subject = f"This design of {counted(len(self._rows), 'run')}"
        if self.value == math.inf:
            needed = (
                "what the criterion names" if self._precision else f"all {counted(len(self.standard_errors), 'term')}"
            )
            needed = "every one of the models" if self.models else needed
            return f"{subject} is singular: it can't estimate {needed}."
        value = value_phrase(self.criterion, self.value, self._spread, self._study.problem.risk.is_worst_case)
        if self.broken:
            return f"{subject} gives {value}, but it breaks the model's constraints."
        efficiency = ""
        if self.efficiency is not None and not self._is_loose:
            efficiency = f", which is an efficiency of {percent(self.efficiency)}"
        meets = "It breaks no constraint that can be checked." if self.unchecked else "It meets every constraint."
        meets += f" {given_up_sentence(self.given_up)}" if self.given_up else ""
        return f"{subject} gives {value}{efficiency}{' against the bound' if efficiency else ''}. {meets}"

    def _values_grid(self) -> Grid:
        columns = [
            Column("", list(self.values), numeric=False),
            Column("value", [figure(value) for value in self.values.values()]),
            Column(
                "meaning", [meaning(name) for name in self.values], numeric=False, optional=True, widest=_WIDEST_MEANING
            ),
        ]
        notes = [f"I and G are taken over {self.region}."] if self.region else []
        return Grid(columns, notes + ["These are for the trend alone."] * bool(self._problem.of_field))

    def _errors_grids(self) -> list[Element]:
        names, errors = list(self.standard_errors.index), self.standard_errors.to_numpy()
        names, texts = treatments_as_one(self._study, names, errors, ESTIMATE_DIGITS)
        columns = [Column("term", names, numeric=False), Column("standard error", texts)]
        columns += [relative_column(self._relative)] if self._relative and self.variances else []
        scaled = "" if self._study.scale == "none" else f", and columns scaled by `{self._study.scale}`"
        noise = f"noise with a standard deviation of {self._study.variation.noise}"
        noise = noise if self._study.family == "normal" else f"the family {self._study.family}"
        return [Grid(columns, [f"For {noise}{scaled}."]), *self._variances.grids()]
