"""Price every row, admit the best to the shortlist, and search only that."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import InfeasibleError, NoDesignError
from ssio_model.drivers import methods
from ssio_model.drivers.partitions.bounds import GAP, Appraisal, relaxation, shortfall
from ssio_model.drivers.partitions.pricing import Offer, Quote, RowPricer
from ssio_model.engine.outcome import Certificate, Outcome
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import numerics, why_stopped
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.numerics.whitening import whitening
from ssio_model.problem import Problem
from ssio_model.space.estimability import estimands

_log = logging.getLogger(__name__)
_MOST_PASSES = 12  # of pricing in a row: more trades time for a tight bound
_SEARCHES = 2  # of the shortlist, without a proof: more trades time for the last gains
_PROVING_SEARCHES = 8
_NEARLY_SETTLED = 0.03  # if a pass improves the relaxation by less, the pass after the search can confirm it
_SETTLED_SHARE = 0.99  # of the relaxation's value that the bound must reach, for shadow prices to be given
_SHARPNESS = 50.0  # of E and G at a design: a blunter one also counts the directions that are nearly the worst
# Shares of what is left of a time limit.
_PRICING_SHARE = 0.75  # for the passes that give the bound; the rest is for the search
_RELAXING_SHARE = 0.15
_FIRST_SEARCH_SHARE = 0.6  # where there is time for a pass and another search
_PASS_MARGIN = 1.3  # times the last pass's seconds, that another is expected to take
_LEAST_SECONDS = 1e-3


class LargeTable(Protocol):
    is_whole: bool  # the shortlist has every row that may be run
    most_runs: float  # no design has more

    @property
    def problem(self) -> Problem:
        """On the shortlist."""

    @property
    def rows(self) -> Ints:
        """The shortlist's positions in the table, ascending."""

    def offers(self, quotes: Sequence[Quote], stop: Stop) -> list[Offer] | None:
        """One pass. None if it was stopped."""

    def admit(self, rows: Ints) -> None:
        """Add rows that the last pass offered."""


def solve(table: LargeTable, settings: Settings, clock: Clock) -> Outcome:
    """The selection's rows are those of `table.problem` as it is at the end. `clock` has run since the survey began."""
    settings = replace(settings, executor=None)
    if table.is_whole:
        return methods.solve(table.problem, replace(settings, spent=clock.elapsed))
    with clock.catching_interrupts(), numerics():
        _meet_constraints(table, clock)
        return _Generation(table, settings, clock).run()


def check(table: LargeTable) -> None:
    """Raise what `solve` would before its search."""
    if table.is_whole:
        methods.check(table.problem)
        return
    with numerics():
        _meet_constraints(table, Clock())
        with _unproven():
            methods.check(table.problem)


def _meet_constraints(table: LargeTable, clock: Clock) -> None:
    """Admit rows until parts of runs can meet the constraints, or it is proven that no rows can."""
    for _ in range(_MOST_PASSES):
        appraisal = shortfall(table.problem, table.most_runs) if len(table.problem.system.low) > 1 else None
        offers = appraisal and table.offers([appraisal.quote], lambda: clock.interrupted)
        if not appraisal or not offers or not appraisal.proof(offers[0]).excess:
            return
        table.admit(offers[0].rows)


@contextmanager
def _unproven() -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        raise NoDesignError(
            "No design was found among a shortlist of the rows, and it is not proven that the whole table has none. "
            f"On the shortlist: {error}"
        ) from None


class _Generation:
    def __init__(self, table: LargeTable, settings: Settings, clock: Clock) -> None:
        self._table = table
        self._settings = settings
        self._clock = clock
        self._pass_seconds = clock.elapsed / 2  # a guess from the survey, until one is timed
        self._bound = 0.0  # on every design
        self._inside = 0.0  # on those that keep to the shortlist, as it was at the last search
        self._outside = 0.0  # on those that run a row outside the shortlist
        self._in_hand: Outcome | None = None  # a hurried design, in case the passes are stopped
        self._is_priced = False
        self._is_settled = False
        self._prices = self._relaxed()

    def run(self) -> Outcome:
        with suppress(NoDesignError):  # a longer shortlist, or more time, may yet give one
            self._in_hand = self._solved(replace(self._settings, time_limit=_LEAST_SECONDS, prove=False))
        self._generate(until=_NEARLY_SETTLED)
        searches = _PROVING_SEARCHES if self._settings.prove else _SEARCHES
        outcome = self._search(None, is_last=False)
        for number in range(2, searches + 1):
            if self._is_optimal(outcome) or self._clock.over() or not self._after_search(outcome):
                break
            outcome = self._search(outcome, is_last=number == searches)
        return self._concluded(self._on_shortlist(outcome))

    def _relaxed(self) -> Appraisal:
        self._clock.report("relaxing", None, None, self._bound or None)
        with _unproven():
            return relaxation(self._table.problem, self._table.most_runs, self._clock.share(_RELAXING_SHARE))

    def _generate(self, until: float) -> None:
        """Ends once no row would enter, or once those that did improved the relaxation by less than this share."""
        stop = self._clock.share(_PRICING_SHARE)
        for _ in range(_MOST_PASSES):
            offers = None if self._is_priced and not self._has_time_for_a_pass() else self._pass([], stop)
            if offers is None:
                return
            before = self._prices.value
            self._table.admit(offers[0].rows)
            self._prices = self._relaxed()
            if self._is_settled or self._prices.value > (1 - until) * before:
                return

    def _has_time_for_a_pass(self) -> bool:
        return _PASS_MARGIN * self._pass_seconds < (1 - _FIRST_SEARCH_SHARE) * self._clock.left

    def _pass(self, others: Sequence[Quote], stop: Stop) -> list[Offer] | None:
        """At the relaxation's prices, and at these others."""
        began = self._clock.elapsed
        offers = None if stop() else self._table.offers([self._prices.quote, *others], stop)
        if offers is not None:
            proof = self._prices.proof(offers[0])
            self._pass_seconds = self._clock.elapsed - began
            self._bound = max(self._bound, proof.bound)
            self._outside = max(self._outside, proof.outside)
            self._is_priced = True
            self._is_settled = proof.excess <= GAP
            _log.info(
                "priced beside %d rows: bound %.6g of %.6g", len(self._table.rows), proof.bound, self._prices.value
            )
        return offers

    def _search(self, earlier: Outcome | None, *, is_last: bool) -> Outcome:
        clock = self._clock
        in_hand = earlier or self._in_hand
        if in_hand and clock.over():
            return in_hand
        limit = None
        if clock.limit is not None:
            share = _FIRST_SEARCH_SHARE if not is_last and self._has_time_for_a_pass() else 1
            limit = max(share * clock.left, _LEAST_SECONDS)
        start = self._on_shortlist(earlier).selection if earlier else None
        try:
            outcome = self._solved(replace(self._settings, time_limit=limit, start=start))
        except NoDesignError:
            if in_hand is None:
                raise
            self._inside = 0.0
            return in_hand
        self._inside = outcome.certificate.bound or 0.0
        self._combine()
        # The hurried design depends on the clock, so it must not decide a repeatable solve.
        rival = in_hand if limit or clock.interrupted else earlier
        return rival if rival and rival.value < outcome.value else outcome

    def _solved(self, settings: Settings) -> Outcome:
        """By the engine. The selection's rows are positions in the table, which stay as the shortlist grows."""
        with _unproven():
            outcome = methods.solve(self._table.problem, settings)
        return replace(outcome, selection=replace(outcome.selection, rows=self._table.rows[outcome.selection.rows]))

    def _on_shortlist(self, outcome: Outcome) -> Outcome:
        rows = np.searchsorted(self._table.rows, outcome.selection.rows)
        return replace(outcome, selection=replace(outcome.selection, rows=rows))

    def _combine(self) -> None:
        """A design keeps to the shortlist or runs a row outside it. No row may have joined since the last search."""
        self._bound = max(self._bound, min(self._inside, self._outside))

    def _after_search(self, outcome: Outcome) -> bool:
        """Price at the design too. Returns whether another search is worth making."""
        quote, weakest = _at_design(self._table.problem, self._on_shortlist(outcome), self._prices.quote)
        offers = self._pass([quote], self._clock.over) if self._has_time_for_a_pass() else None
        has_time_left = self._clock.limit is not None and not outcome.optimal and not self._clock.over()
        if offers is None:
            return has_time_left
        self._combine()
        if self._is_optimal(outcome):
            return False
        could_prove = self._settings.prove and outcome.optimal
        could_improve = offers[1].found.scores.max(initial=-math.inf) > weakest
        if self._is_settled and not (could_prove or could_improve):
            return has_time_left
        self._table.admit(np.union1d(offers[0].rows, offers[1].rows))
        self._prices = self._relaxed()
        if not self._is_settled or could_prove:
            self._generate(until=-math.inf)
        return True

    def _is_optimal(self, outcome: Outcome) -> bool:
        return self._bound >= outcome.value * (1 - self._settings.gap) and outcome.certificate.bound is not None

    def _concluded(self, outcome: Outcome) -> Outcome:
        is_optimal = self._is_optimal(outcome)
        warnings = outcome.warnings
        stop = why_stopped(self._clock)
        if stop == "effort" and outcome.stop == "time_limit":
            stop = "time_limit"
        if self._settings.prove and not is_optimal and stop == "effort":
            warnings += ("The proof was left open: too many rows outside the shortlist could be in a better design.",)
        return replace(
            outcome,
            certificate=self._certificate(outcome),
            optimal=is_optimal,
            stop="proven" if is_optimal else stop,
            warnings=warnings,
            seconds=self._clock.elapsed,
        )

    def _certificate(self, outcome: Outcome) -> Certificate:
        own = outcome.certificate
        if own.bound is None:
            return replace(own, shadow_prices=None)
        if not self._is_priced:
            return Certificate(None, "the search was stopped before every row had been priced", None)
        if not self._bound > 0:
            return Certificate(None, "the terms could not be bounded over the ranges of the free cells", None)
        if self._bound > outcome.value * (1 + GAP):
            return Certificate(None, "the model is too ill-conditioned for its bound to be trusted", None)
        reached = min(self._prices.value, outcome.value)
        prices = own.shadow_prices if self._bound > _SETTLED_SHARE * reached else None
        return Certificate(min(self._bound, outcome.value), "", prices, reached)


def _at_design(problem: Problem, outcome: Outcome, relaxed: Quote) -> tuple[Quote, float]:
    """The prices at the design's own information, and the least gain among its runs."""
    rows = outcome.selection.rows
    features = problem.features(rows, outcome.selection.cells)
    basis = whitening([problem.matrix, features], 1.0, problem.prior, problem.term_names, "", estimands(problem))
    whitened = features @ basis
    root = inverse_root(basis.T @ problem.prior @ basis + whitened.T @ whitened)
    slope_root = basis @ problem.criterion.in_basis(basis).expand(root, _SHARPNESS).slope_root
    quote = Quote(slope_root, relaxed.multipliers, len(rows))
    return quote, float(RowPricer(problem).gains(quote)[0][rows].min())
