"""The answer to a solve."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import ModelError
from ssio_model.drivers.central_guess import CentralGuess
from ssio_model.engine.outcome import Outcome
from ssio_model.engine.settings import METHODS, Settings
from ssio_model.results.result import Result
from ssio_model.results.study import Study
from ssio_model.results.suffixes import REPORT_SUFFIXES, SHEET_SUFFIXES
from ssio_model.results.summaries.central_guess import prior_fields, prior_grid
from ssio_model.results.summaries.checks import Checks, check_fields, check_grids, checks_of, unchecked_notes
from ssio_model.results.summaries.efficiency_factor import EfficiencyFactor, has_efficiency_factor
from ssio_model.results.summaries.filled_runs import MOST_SHOWN, FilledRuns
from ssio_model.results.summaries.goals import cost_verdict, objective_fields, target_fields, targets_grid
from ssio_model.results.summaries.power import PowerAnalysis, design_analyses, design_runs
from ssio_model.results.summaries.precision import given_up, given_up_sentence
from ssio_model.results.summaries.randomisation import is_shuffled_by_default, random_order, with_random_blocks
from ssio_model.results.summaries.rivals import Scores, rival_scores, rivals_grid
from ssio_model.results.summaries.spread import spread_facts, spread_fields, value_phrase
from ssio_model.results.summaries.totals import budgets_of, condensed, design_totals, quotas_of, totals_grid
from ssio_model.results.summaries.variances import VarianceErrors
from ssio_model.results.views.elements import Element, Facts, Grid, Note
from ssio_model.results.views.layout_table import layout_grid
from ssio_model.results.views.power_tables import detectable
from ssio_model.results.views.wording import ROUGH_DIGITS, aim_facts, bound_fact, criterion_facts, figure, percent
from ssio_model.tables.formats.write import atomic_output, check_output, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REPEATS_LISTED = 40  # On a screen, more runs than this are counted if most of them are repeats.
_MOST_PLOTS_LISTED = 20  # of a trial that is too large to list
_MOST_ANALYSED = 1e6  # With more rows x terms, working out what can be detected would hold up the summary.
_CLOSE = 0.9  # a share of the value
_ONLY_AT_THE_GUESSES = (
    "These runs can't fit the whole model, so they may estimate what the criterion names only if the guesses are "
    "exactly right. For a design to run, give a prior in place of the guesses, or add `targets: {lack_of_fit: 1}`."
)
_STOPS = {
    "proven": "the bound met the design",
    "effort": "its fixed effort was spent",
    "time_limit": "the time was up",
    "interrupted": "it was interrupted",
}


class Design(Result):
    """The runs to make, the values to set, and how good they are. `Model.solve` returns one; don't build it yourself.

    Attributes:
        runs: the selected rows, as a sorted DataFrame. `sheet()` has them in the order to make them.
        imputed: which cells of `runs` were blank and have been set.
        criterion: its name: "A", "D", "E", "I", "G", "T", "c", "pairwise", "entropy" or "kriging".
        value: the criterion; lower is better. With unknown cells or a prior on the parameters, its mean or worst
            case over fresh draws.
        bound: a value that no design can beat, or None. Under `minimise`, no design that costs no more.
        bound_reason: why there is no bound; otherwise None.
        efficiency: bound / value, or None. The design is at least this efficient, and may be the best even so.
        efficiency_factor: with `pairwise`, the mean variance of a difference that the same replications would give
            with no blocks and independent errors, over `value`. None with a prior, a `family` or another criterion.
        efficiency_factor_bound: what no design with those replications can exceed, or None.
        status: "optimal" only where the bound proves it to within the gap; otherwise "feasible". Under `minimise`
            it speaks of the cost.
        objective: under `minimise`, the `name` of the cost, its `value`, and a `bound` that no design that meets the
            targets can beat, which may be None. Otherwise None.
        targets: for each target, such as "value" or "power[temp]", what was `reached`, and its `at_most` or `at_least`.
        stop: why the search ended: "proven", "effort", "time_limit" or "interrupted".
        interrupted: whether Ctrl-C ended the search. The design still meets every constraint.
        budgets: for each budget's name, what is `used`, its limits and its `shadow_price`, which is the change in
            the criterion for one more unit of the budget if parts of runs were allowed. With `setup`, `used` is split
            into `runs` and `setups`, and `opened` lists the levels that are used, for each column. With `change`,
            `changes` is what they cost, and `changed` has their number for each column. A budget with
            `by` has an entry for each level, such as "hours[night]".
        quotas: the same for each level of each quota, and for each stretch of values under `spacing` that holds a run.
        region: for I, G and kriging, the points at which predictions were judged; otherwise None.
        spread: with unknown cells or a prior, how the criterion varies over them: `draws`, `mean`, `standard_error`,
            `deviation`, `q05`, `median`, `q95` and `worst`. Otherwise None.
        across_prior: with a prior on the parameters, the `search_value` over the search's own draws, the value
            `at_centre`, and the `value`, `at_centre` and `spread` of the `central_design`. Otherwise None.
        given_up: the coefficients that the design can't estimate, since neither the criterion nor a target needs them.
        models: with rival `models`, the design's value and efficiency under each. Otherwise None.
        history: the path of the annealing, as a DataFrame.
        seconds: the time spent solving, without start-up or reading files.
        warnings: sentences about anything that was assumed, or that you should check.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2, criterion="A")
        >>> design = model.solve()
        >>> design.runs["dose"].tolist()
        [-1, 1]
        >>> round(design.value, 3), design.status
        (1.0, 'optimal')
    """

    def __init__(self, study: Study, outcome: Outcome, settings: Settings, central: CentralGuess | None = None) -> None:
        if outcome.spending and study.problem.utility is not None:
            study = study.with_respondents(outcome.spending.total)
        outcome = replace(outcome, selection=with_random_blocks(study.problem, outcome.selection, settings.seed))
        self._study = study
        self._central = central
        self._outcome = outcome
        self._method = settings.method
        self._seed = settings.seed
        self._gap = settings.gap
        self._shuffles = is_shuffled_by_default(study)
        certificate = outcome.certificate
        self._totals = design_totals(study.problem, outcome)
        self.criterion = study.criterion_name
        self.value = float(outcome.value)
        self.bound = None if certificate.bound is None else float(certificate.bound)
        self.bound_reason = certificate.reason if self.bound is None else None
        is_far = study.problem.has_partial_bound and 0 < (self.bound or 0) < _CLOSE * self.value
        self._is_loose = is_far or certificate.is_loose_for(self.value)
        self.efficiency = None if self.bound is None else self.bound / self.value
        self.status: Literal["optimal", "feasible"] = "optimal" if outcome.optimal else "feasible"
        self.objective = objective_fields(study.problem, outcome)
        self.targets = target_fields(study.problem.targets, outcome.reached)
        self.targets |= check_fields(study, self._checks) if study.problem.replication else {}
        self.stop = outcome.stop
        self.interrupted = outcome.stop == "interrupted"
        self.budgets = budgets_of(self._totals)
        self.quotas = quotas_of(self._totals)
        self.region = study.region.description if study.uses_region else None
        selection = outcome.selection
        self.given_up = (
            ()
            if study.rivals or not study.has_terms
            else given_up((study.fitted or study).problem, selection.rows, selection.cells, selection.blocks)
        )
        self.spread = spread_fields(outcome.spread)
        self.across_prior = prior_fields(study.problem, outcome, central)
        has_errors = study.problem.errors and study.problem.utility is None
        untested = [text for one in self._analyses.values() for text in one.untested] if has_errors else ()
        for fit in study.fits.values() if study.variation.variances else ():
            untested = [*untested, *VarianceErrors(fit, design_runs(study, selection, fit)).warnings]
        self._factor = EfficiencyFactor()
        if has_efficiency_factor(study):
            runs = self._analyses[""].runs if study.problem.errors else design_runs(study, selection)
            self._factor = EfficiencyFactor.of(study, runs, self.value, self.bound)
        self.efficiency_factor, self.efficiency_factor_bound = self._factor.value, self._factor.bound
        fragile = [_ONLY_AT_THE_GUESSES] if self.given_up and study.aims_by_guesses else []
        self.warnings = tuple(dict.fromkeys((*study.warnings, *outcome.warnings, *untested, *fragile)))
        self.seconds = float(outcome.seconds)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The selected rows with your own columns and index. Free cells are filled, and unknown cells stay blank.

        With blocks, the runs stand by block, and a column for each level numbers its blocks from 1. Blocks that
        the design fills have their numbers at random, by the seed.
        """
        return self._runs.frame.copy()

    @cached_property
    def imputed(self) -> pd.DataFrame:
        """Which cells of `runs` were blank and have been set."""
        frame = self._runs.frame
        return pd.DataFrame(self._runs.imputed, index=frame.index, columns=frame.columns, copy=True)

    @cached_property
    def models(self) -> Scores | None:
        """For each of the rival `models`: its `weight`, the design's `value` under it, the `bound` for that model
        alone, and their ratio, the `efficiency`. None without rivals.
        """
        return rival_scores(self._study, self._outcome, self._seed) or None

    @cached_property
    def history(self) -> pd.DataFrame:
        """One row for each temperature of the annealing; empty if the solve didn't anneal.

        The columns are `temperature`, `cost`, `entropy`, `ipopt_iterations`, and for each constraint its
        `residual[name]` and `multiplier[name]`.
        """
        labels = self._study.problem.system.labels
        names = ["temperature", "cost", "entropy"]
        names += [f"{kind}[{label}]" for kind in ("residual", "multiplier") for label in labels]
        stages = self._outcome.history
        lines = [
            np.r_[stage.temperature, stage.cost, stage.entropy, stage.residuals, stage.multipliers] for stage in stages
        ]
        history = pd.DataFrame(np.reshape(lines, (len(stages), len(names))), columns=names)
        history["ipopt_iterations"] = np.array([stage.ipopt_iterations for stage in stages], dtype=int)
        return history

    def sheet(self, *, shuffle: bool | None = None) -> pd.DataFrame:
        """The run sheet: the runs in the order to make them, with an empty column for the response.

        Args:
            shuffle: as in `save`.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="y ~ dose", select=2)
            >>> list(model.solve().sheet())
            ['order', 'row', 'dose', 'y']
        """
        return self._runs.sheet(self._order(shuffle))[0]

    def save(self, path: str | PathLike[str], *, shuffle: bool | None = None) -> None:
        """Write the run sheet, which reads back as `completed` and in `Model.evaluate`.

        Args:
            path: ends in .csv, .tsv, .xlsx, .json or .parquet. A file there is replaced, unless the model reads it.
            shuffle: put the runs in a random order, drawn from the solve's seed, and number them in a column `order`.
                They stay block by block. By default a design is shuffled if it is from `factors` alone or fills its
                blocks, unless it has a `correlation` or `schedules`. An ordered design keeps its own order.

        Raises:
            ModelError: the file can't be written. What was there is left whole.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.solve().save("runs.csv")
        """
        check_output(Path(path), self._study.inputs, SHEET_SUFFIXES)
        sheet, marked = self._runs.sheet(self._order(shuffle))
        write_table(sheet, Path(path), marked=marked)

    def report(self, path: str | PathLike[str], *, shuffle: bool | None = None) -> None:
        """Write one HTML page with the study, what it can detect, its analysis, the runs and the certificate.

        Args:
            path: ends in .html. A file there is replaced, unless the model reads it.
            shuffle: as in `save`, which gives the same order.

        Raises:
            ModelError: the file can't be written. What was there is left whole.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.solve().report("report.html")
        """
        check_output(Path(path), self._study.inputs, REPORT_SUFFIXES)
        from ssio_model.results.views.report import report_page

        priors = [prior_grid(self._outcome, self._central)] if self._central else []
        priors += [rivals_grid(self._study, self.models)] if self.models else []
        certificate: list[Element] = [Note(self._verdict(), "lead"), self._facts(aim_facts(self._study)), *priors]
        parts = certificate, lambda: self._analyses, self.warnings, self.given_up
        page = report_page(self._outcome, self._runs, self._order(shuffle), *parts)
        with atomic_output(Path(path)) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def plot(self, kind: str = "runs", *, x: str | None = None, y: str | None = None) -> "Figure":
        """Draw the design, and return the matplotlib figure.

        Args:
            kind: "runs" for the runs among the candidates, "annealing" for cost and entropy as the temperature falls,
                "errors" for the coefficients' standard errors, "correlations" for those between their estimates,
                "variance" for the share of the region under each prediction variance, "power" for each term's power
                against the effect's size, "aliases" for those with the interactions that the formula leaves out,
                "blocks" for the runs by block, or in their sequence, "layout" for the field, the plate or the map,
                "models" for the rival curves with the runs, or "curve" for the mean with its spread between blocks.
            x: for "runs", "layout", "models" and "curve", the column to draw across. By default, one that is read.
            y: for "runs" and "layout", the column to draw upwards. By default, another that the model reads.

        Raises:
            ModelError: there is no such plot or column, or this design has nothing to show in it.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.solve().plot("runs", x="dose").savefig("runs.png")
        """
        from ssio_model.results.plots.by_name import plot_design

        return plot_design(self._outcome, self._runs, self._order(), kind, x, y)

    @cached_property
    def _runs(self) -> FilledRuns:
        return FilledRuns.of(self._study, self._outcome.selection)

    @cached_property
    def _analyses(self) -> dict[str, PowerAnalysis]:
        return design_analyses(self._study, self._outcome.selection)

    @property
    def _checks(self) -> Checks:
        return checks_of(self._analyses.values())

    def _order(self, shuffle: bool | None = None) -> Ints | None:
        """The one random order that every view shares, or None where the runs stay sorted."""
        if shuffle and self._study.problem.order:
            raise ModelError("The order of these runs is part of the design, so they can't be shuffled.")
        is_shuffled = self._shuffles if shuffle is None else shuffle
        return random_order(self._study.problem, self._runs.labels, self._seed) if is_shuffled else None

    def _fields(self) -> dict[str, Any]:
        return {
            "status": self.status,
            "criterion": self.criterion,
            "value": self.value,
            "bound": self.bound,
            "efficiency": self.efficiency,
            **self._factor.fields,
            "runs": self._runs.records(self._order()),
            "budgets": self.budgets,
            "quotas": self.quotas,
            "warnings": self.warnings,
            "seconds": self.seconds,
            "stop": self.stop,
            "interrupted": self.interrupted,
            "bound_reason": self.bound_reason,
            "region": self.region,
            "spread": self.spread,
            "given_up": self.given_up,
            "method": self._method,
            "seed": self._seed,
            **({"objective": self.objective} if self.objective else {}),
            **({"across_prior": self.across_prior} if self.across_prior else {}),
            **({"models": self.models} if self.models else {}),
            **({"targets": self.targets} if self.targets else {}),
        }

    def _view(self) -> list[Element]:
        totals = [totals_grid(shown)] if (shown := condensed(self._totals)) else []
        targets = [targets_grid(self._study, self._outcome.reached)] if self._outcome.reached else []
        targets += check_grids(self._study, self._checks) if self._study.problem.replication else []
        totals += [rivals_grid(self._study, self.models)] if self.models else []
        totals += [prior_grid(self._outcome, self._central)] if self._central else []
        facts = self._facts(criterion_facts(self._study))
        return [Note(self._verdict(), "lead"), *targets, self._runs_grid(), *totals, *self._detectable(), facts]

    def _detectable(self) -> list[Element]:
        study = self._study
        size = (len(study.table) + len(self._runs.rows)) * len(study.problem.term_names)
        if size > _MOST_ANALYSED and not (study.compared and study.problem.errors):  # A trial has been analysed by now.
            return []
        try:
            tests = [] if study.rivals else detectable(study, self._analyses[""])
            if tests and study.compared and len(study.categories[study.compared]) > 2:
                error = figure(self.value**0.5, ROUGH_DIGITS)
                together = f"That tests all the levels of {study.compared} together"
                tests.append(Note(f"{together}. A difference between two has a standard error of about {error}."))
            return [*tests, *unchecked_notes(study, self._checks)]
        except ModelError:  # The report and an evaluation say why.
            return []

    def _runs_grid(self) -> Grid:
        runs = self._runs
        if schedules := runs.by_schedule():
            return schedules
        if layout := layout_grid(runs, self._order()):
            return layout
        if len(runs.rows) > _MOST_REPEATS_LISTED and (allocation := runs.by_cluster()):
            return allocation
        if self._study.compared and len(runs.rows) > MOST_SHOWN and not runs.mostly_repeats:
            return runs.listing(self._order(), _MOST_PLOTS_LISTED)
        if not self._shuffles:
            return runs.tally()
        if len(runs.rows) <= _MOST_REPEATS_LISTED or not runs.mostly_repeats:
            return runs.listing(self._order())
        tally = runs.tally()
        return Grid(tally.columns, [*tally.footnotes, "This is a count. The run sheet has the runs in a random order."])

    def _verdict(self) -> str:
        return f"{self._standing()} {given_up_sentence(self.given_up)}" if self.given_up else self._standing()

    def _standing(self) -> str:
        count = len(self._outcome.selection.rows)
        value = value_phrase(self.criterion, self.value, self._outcome.spread, self._study.problem.risk.is_worst_case)
        gives = f"This run gives {value}" if count == 1 else f"These {count:,} runs give {value}"
        opening = "Interrupted. " if self.interrupted else ""
        within = f" to within {figure(100 * self._gap)}%" if self._gap > Settings.gap else ""
        if self.objective:
            return opening + cost_verdict(self._study.problem, self._outcome, within)
        if self.status == "optimal":
            return f"{opening}{gives}, which is proven optimal{within}."
        if self.efficiency is None:
            return f"{opening}{gives}; how close that is to the best is not known."
        if self._is_loose:
            return f"{opening}{gives}; the bound is too loose here to say how close that is to the best."
        # With unknown cells the value, and so the ratio, rests on random draws.
        certainty = "a proven" if self.spread is None else "an estimated"
        return f"{opening}{gives}, with {certainty} efficiency of at least {percent(self.efficiency)}."

    def _bound_facts(self) -> list[tuple[str, str]]:
        spending = self._outcome.spending
        if spending is None:
            return [bound_fact(self.bound, self.bound_reason, is_loose=self._is_loose)]
        facts = [
            ("Value", figure(self.value)),
            bound_fact(self.bound, self.bound_reason, "design as cheap", is_loose=self._is_loose),
        ]
        return facts if spending.bound is not None else [*facts, ("Bound on cost", f"none: {spending.reason}")]

    def _facts(self, opening: list[tuple[str, str]]) -> Facts:
        return Facts(
            [
                *opening,
                *spread_facts(self._outcome.spread, self._study.problem, self._outcome.search_value),
                *self._bound_facts(),
                *self._factor.facts,
                ("Status", f"{self.status}; the search took {self.seconds:.2f} s, until {_STOPS[self.stop]}"),
                ("Method", f"{self._outcome.method or METHODS[self._method]}; seed {self._seed}"),
            ]
        )
