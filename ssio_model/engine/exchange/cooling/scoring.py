"""The matrices that the cooling loop's scorers start from, made afresh from a design's features."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ssio_constraints.arrays import Floats
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.risk import GeometricMean, GeometricMeanOfMeans, Mean
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.ordered_layout import WholeDesignLayout
from ssio_model.kernels.cooling import low_rank, scenarios, whole_design
from ssio_model.kernels.cooling.arrays import Design, Program, Rows
from ssio_model.kernels.cooling.scorer import DETERMINANT, SUBSET, TRACE, Scorer
from ssio_model.kernels.loading import native, viewed
from ssio_model.numerics.factorisations import inverse_roots, thin

_RIDGE = 1e-4  # of a typical design's information: it lets a singular design find its way to full rank
_CLOSENESS = 0.85  # of the trace that stands in for a criterion with no closed form


@dataclass(frozen=True)
class _Form:
    """What a scorer minimises, in the basis and in each scenario."""

    kind: int
    power: float  # 1 over the number of combinations, for D
    information: Floats  # (S, p, p): M, as it is to be scored
    roots: Floats  # (S, p, p): U, where M^-1 = U U'
    combinations: Floats  # (S, p, s): K, unless it is D on every term
    others: Floats  # (S, p, p - s): for D on a subset, the same as U for the information on the other terms
    values: Floats  # (S,)


class Scoring(ABC):
    """Information has the shape (S, p, p), and is in the layout's basis."""

    scorer: Scorer
    entries: int  # of a run's features

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._terms = len(layout.basis)
        self._own = self._terms - layout.block_terms

    @abstractmethod
    def information(self, design: Design) -> Floats: ...

    @abstractmethod
    def restart(self, information: Floats, value: float, design: Design) -> None: ...

    def value(self, information: Floats) -> float:
        layout = self._layout
        if layout.block_terms and not inverse_roots(information)[1].all():
            return math.inf
        value = float(layout.risk.combine(layout.criterion.values(self._on_own_terms(information))))
        return math.inf if math.isnan(value) else value

    def _on_own_terms(self, information: Floats) -> Floats:
        """What is left once the blocks' terms are estimated."""
        own = self._own
        if own == self._terms:
            return information
        explained = information[:, :own, own:] @ inverse_roots(information[:, own:, own:])[0]
        return np.asarray(information[:, :own, :own] - explained @ explained.mT)

    def _form(self, information: Floats, value: float) -> _Form:
        """A singular design is steered by D with a ridge, and a criterion with no closed form by a trace."""
        layout = self._layout
        criterion = layout.criterion.plainly[0]
        if value == math.inf:
            criterion = Determinant(np.eye(self._own))
            information = information + _RIDGE * np.eye(self._terms)
        padding = ((0, 0), (0, layout.block_terms), (0, 0))
        nothing = np.zeros((len(information), self._terms, 0))
        if not isinstance(criterion, Determinant):
            combinations, information = self._as_traces(information)
            combinations = np.pad(combinations, padding) if layout.block_terms else combinations
            roots = inverse_roots(information)[0]
            values = np.square(roots.mT @ combinations).sum(axis=(1, 2))
            return _Form(TRACE, 1.0, information, roots, combinations, nothing, values)
        roots = inverse_roots(information)[0]
        count = criterion.combinations.shape[1]
        values = criterion.values(self._on_own_terms(information)) if len(information) > 1 else np.ones(1)
        if count in (self._terms, self._terms - layout.steady_terms):
            return _Form(DETERMINANT, 1 / count, information, roots, nothing, nothing, values)
        combinations = np.pad(criterion.combinations, padding[1:])
        others = null_space(combinations.T)
        others = others @ inverse_roots(others.T @ information @ others)[0]
        return _Form(SUBSET, 1 / count, information, roots, np.tile(combinations, (len(roots), 1, 1)), others, values)

    def _as_traces(self, information: Floats) -> tuple[Floats, Floats]:
        """K for each scenario, and the information that goes with it."""
        criterion = self._layout.criterion.plainly[0]
        own = self._own
        if self._layout.has_closed_form:
            combinations = criterion.combinations if criterion.combinations.ndim > 2 else thin(criterion.combinations)
            return np.broadcast_to(combinations, (len(information), *combinations.shape[-2:])), information
        roots = inverse_roots(self._on_own_terms(information))[0]
        combinations = np.zeros(roots.shape)
        information = information.copy()
        for scenario, (stand_in, shift) in enumerate(criterion.stand_ins(roots, _CLOSENESS)):
            combinations[scenario, :, : min(stand_in.shape)] = thin(stand_in)
            information[scenario, :own, :own] -= shift
        return combinations, information

    def _risk(self, form: _Form, value: float) -> tuple[int, Floats]:
        """Its kind, and the weights of the scenarios."""
        risk = self._layout.risk
        count = len(form.roots)
        if isinstance(risk, GeometricMeanOfMeans) and value < math.inf:  # A geometric mean with the same slope.
            combined, slopes = risk.weigh(form.values, 1)
            return scenarios.GEOMETRIC_MEAN, slopes * form.values / combined * self._layout.criterion.plainly[1]
        weights = (risk if isinstance(risk, Mean) else Mean()).weights_for(count)
        if isinstance(risk, GeometricMean) or count == 1 or value == math.inf:
            return scenarios.GEOMETRIC_MEAN, weights
        return scenarios.WORST_CASE if risk.is_worst_case else scenarios.MEAN, weights

    def _squared(self, roots: Floats) -> Floats:
        """U U', in the terms that the scorer works in."""
        roots = roots if self._layout.is_dense else self._layout.basis @ roots
        return np.asarray(roots @ roots.mT)


class _LowRank(Scoring):
    scorer: low_rank.LowRankScorer

    def __init__(self, layout: Layout, program: Program, rows: Rows) -> None:
        super().__init__(layout)
        terms = self.entries = self._terms
        self.scorer = native(low_rank.LowRankScorer)(program, rows)
        self._inverses = low_rank.Inverses(
            DETERMINANT,
            1.0,
            layout.basis if layout.is_dense else np.zeros((0, 0)),
            np.zeros((2, terms, terms)),
            np.zeros((2, terms, terms)),
            np.zeros((2, 3)),
            np.tile(np.arange(terms + 1), (2, 1)),
            np.zeros((low_rank.WORK_LINES, terms + 1)),
        )

    def information(self, design: Design) -> Floats:
        whitened = design.features @ self._layout.basis
        return np.asarray(self._layout.prior + (whitened.T @ whitened)[None])

    def restart(self, information: Floats, value: float, design: Design) -> None:
        form = self._form(information, value)
        matrices = self._inverses.matrices
        matrices[:1] = self._squared(form.roots)
        if form.kind == TRACE:
            matrices[1:] = self._squared(form.roots @ (form.roots.mT @ form.combinations)) / form.values[0]
        elif form.kind == SUBSET:
            matrices[1:] = self._squared(form.others)
        self.scorer.restart(viewed(self._inverses._replace(form=form.kind, power=form.power)))


class _OverScenarios(Scoring):
    scorer: scenarios.ScenarioScorer

    def __init__(self, layout: Layout, bank: scenarios.Bank, rows: Rows) -> None:
        super().__init__(layout)
        self._regressors = len(bank.terms)
        self._count = bank.registers.shape[1]
        self.entries = bank.terms.size * self._count
        self.scorer = native(scenarios.ScenarioScorer)(viewed(bank._replace(registers=bank.registers.copy())), rows)

    def information(self, design: Design) -> Floats:
        layout = self._layout
        by_scenario = np.ascontiguousarray(design.features.reshape(-1, self._count).T).reshape(
            self._count, -1, self._terms
        )
        whitened = by_scenario if layout.is_dense else by_scenario @ layout.basis
        return np.asarray(layout.prior + whitened.mT @ whitened)

    def restart(self, information: Floats, value: float, design: Design) -> None:
        layout = self._layout
        form = self._form(information, value)
        regressors, terms, count = self._regressors, self._terms, self._count
        roots = [form.roots, form.others] if form.kind == SUBSET else [form.roots]
        matrices = np.array([self._squared(own).reshape(count, -1).T for own in roots], order="C")
        combinations = form.combinations if layout.is_dense else np.linalg.inv(layout.basis).T @ form.combinations
        inverses = scenarios.ScenarioInverses(
            form.kind,
            form.power,
            *self._risk(form, value),
            combinations.T,
            matrices,
            np.empty_like(matrices),
            np.tile(form.values, (4, 1)),
            np.zeros((regressors, terms, count)),
            np.zeros((len(roots), regressors * terms, count)),
            np.zeros((len(roots), 2 * regressors * terms, count)),
            np.zeros((len(roots), 2 * regressors, count)),
            np.zeros(terms, int),
        )
        self.scorer.restart(viewed(inverses))


class _WholeDesign(Scoring):
    scorer: whole_design.WholeDesignScorer

    def __init__(self, layout: WholeDesignLayout, features: Scoring) -> None:
        """`features` is the scoring that the layout would otherwise have."""
        super().__init__(layout)
        terms = self._terms
        regressors = 1 if layout.bank is None else len(layout.bank.terms)
        self._count: int = 1 if layout.bank is None else layout.bank.registers.shape[1]
        self.entries = regressors * (terms + layout.effects) * self._count
        self._basis = np.eye(terms) if layout.bank is not None and layout.is_dense else layout.basis
        states = len(layout.resets) * layout.effects
        self._filter = whole_design.Filter(
            layout.resets,
            layout.variances,
            layout.effects,
            regressors,
            self._count,
            np.zeros(self.entries),
            np.zeros((terms, regressors * int(layout.budgets.sizes[1]) + 8)),
            np.zeros((states, terms)),
            np.zeros((states, states)),
            np.zeros((3, max(terms, states))),
            np.zeros((terms, terms)),
            np.zeros((terms, terms)),
        )
        self.scorer = native(whole_design.WholeDesignScorer)(features.scorer, viewed(self._filter))

    def information(self, design: Design) -> Floats:
        return np.asarray(self._layout.prior + self._basis.T @ self._products(design) @ self._basis)

    def restart(self, information: Floats, value: float, design: Design) -> None:
        form = self._form(information, value)
        inverse = np.linalg.inv(self._basis)
        backgrounds = inverse.T @ (self._layout.prior + form.information - information) @ inverse
        criterion = whole_design.WholeCriterion(
            form.kind, form.power, *self._risk(form, value), backgrounds, form.combinations.mT @ inverse
        )
        self.scorer.restart(viewed(criterion), viewed(design))

    def _products(self, design: Design) -> Floats:
        lower = np.zeros((self._count, self._terms, self._terms))
        self.scorer.fill_products(viewed(design), lower)
        return lower + np.tril(lower, -1).mT


def scoring_for(layout: Layout, program: Program, rows: Rows) -> Scoring:
    """`program` and `rows` are the layout's, as a kernel takes them."""
    own = _LowRank(layout, program, rows) if layout.bank is None else _OverScenarios(layout, layout.bank, rows)
    return _WholeDesign(layout, own) if isinstance(layout, WholeDesignLayout) else own
