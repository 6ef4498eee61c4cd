"""One design under the compiled exchange, with an information matrix for each scenario."""

import math

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.risk import GeometricMean, Mean
from ssio_model.engine.exchange.cooling.kernels import arrays, scenarios
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.scenario_layout import ScenarioLayout
from ssio_model.engine.exchange.cooling.walker import CLOSENESS, NO_RECORD, RIDGE, Runs, Walker
from ssio_model.numerics.factorisations import inverse_roots, thin


def walker_for(layout: Layout, start: Runs, rng: np.random.Generator) -> Walker:
    return ScenarioWalker(layout, start, rng) if isinstance(layout, ScenarioLayout) else Walker(layout, start, rng)


class ScenarioWalker(Walker):
    _layout: ScenarioLayout

    def __init__(self, layout: ScenarioLayout, start: Runs, rng: np.random.Generator) -> None:
        self._bank = layout.bank._replace(registers=layout.bank.registers.copy())
        self._count = layout.bank.registers.shape[1]
        self._features = np.zeros((len(start.experiments) + 1, *layout.bank.terms.shape, self._count))
        super().__init__(layout, start, rng)

    def _passes(self, temperatures: Floats, fine: float) -> int:
        state = (*self._state, self._scenario_scores, self._record, self._bank)
        return scenarios.cool(*state, self._layout.moves, temperatures, fine)

    @property
    def _relative_value(self) -> float:
        return float(self._scenario_scores.value[0])

    def _information(self, design: arrays.Design) -> Floats:
        layout = self._layout
        design.totals[:] = self._spent
        scenarios.load_all(*self._state[:4], design, self._bank, self._features)
        features = np.moveaxis(self._features[:-1], -1, 0).reshape(self._count, -1, len(layout.basis))
        whitened = features if layout.is_dense else features @ layout.basis
        return layout.prior + whitened.mT @ whitened

    def _value(self, information: Floats) -> float:
        value = float(self._layout.risk.combine(self._layout.criterion.values(information)))
        return math.inf if math.isnan(value) else value

    def _refresh(self) -> None:
        layout = self._layout
        information = self._information(self._design)
        self.value = self._value(information)
        self._offer(self._design, self.value)
        terms = len(layout.basis)
        risk = _kind(layout)
        combinations: Floats = np.zeros((self._count, terms, 0))
        is_exact = self.value < math.inf and layout.has_closed_form
        if self.value == math.inf:
            risk = scenarios.GEOMETRIC_MEAN
            information += RIDGE * np.eye(terms)
        elif layout.criterion.swap_form != "determinant":
            combinations = self._as_traces(information)
        roots = inverse_roots(information)[0]
        values: Floats = np.ones(self._count)
        if combinations.size:
            values = np.square(roots.mT @ combinations).sum(axis=(1, 2))
        elif self.value < math.inf:
            values = layout.criterion.of_root(roots)
        if not layout.is_dense:
            roots = layout.basis @ roots
            combinations = np.linalg.inv(layout.basis).T @ combinations
        weights = (layout.risk if isinstance(layout.risk, Mean) else Mean()).weights_for(self._count)
        regressors = len(self._bank.terms)
        self._scenario_scores = scenarios.ScenarioScores(
            risk,
            np.ascontiguousarray(weights),
            np.ascontiguousarray(combinations.T),
            np.ascontiguousarray((roots @ roots.mT).T),
            self._features,
            np.zeros((regressors, terms, self._count)),
            np.zeros((2 * regressors, terms, self._count)),
            np.zeros((2 * regressors, self._count)),
            np.array([values, values]),
            np.zeros((1, self._count)),
            np.ones(1),
        )
        self._to_beat = min(self.best.value / self.value, NO_RECORD) if is_exact else NO_RECORD
        self._record.value[0] = self._to_beat

    def _as_traces(self, information: Floats) -> Floats:
        """K for each scenario. A criterion that is no trace has one stand in, which changes `information`."""
        criterion = self._layout.criterion
        if self._layout.has_closed_form:
            combinations = criterion.combinations if criterion.combinations.ndim > 2 else thin(criterion.combinations)
            return np.broadcast_to(combinations, (self._count, *combinations.shape[-2:]))
        roots = inverse_roots(information)[0]
        combinations = np.zeros(information.shape)
        for scenario, root in enumerate(roots):
            own, shift = criterion.in_scenario(scenario).stand_in(root, CLOSENESS)
            combinations[scenario, :, : min(own.shape)] = thin(own)
            information[scenario] -= shift
        # Each is scaled to the criterion's own value, so that the risk weighs the scenarios as it would.
        traces = np.square(inverse_roots(information)[0].mT @ combinations).sum(axis=(1, 2))
        return np.asarray(combinations * np.sqrt(criterion.of_root(roots) / traces)[:, None, None])


def _kind(layout: ScenarioLayout) -> int:
    if layout.risk.is_worst_case:
        return scenarios.WORST_CASE
    is_geometric = isinstance(layout.risk, GeometricMean) or layout.bank.registers.shape[1] == 1
    return scenarios.GEOMETRIC_MEAN if is_geometric else scenarios.MEAN
