"""What one more run of each experiment is worth, with its free cells at their best: one pass over the whole table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.expansion import Expansion
from ssio_model.engine.relax.ascent import climbed
from ssio_model.engine.relax.ceilings.lowest import lowest_ceilings
from ssio_model.engine.runtime.clock import Stop
from ssio_model.space.atoms import Atoms
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.cells.trials import corner_levels, curved_columns, trial_cells
from ssio_model.space.space import Space

_ROWS_AT_ONCE = 2048  # rows priced at once, so that the product stays in the cache
_TRIAL_ENTRIES = 2_000_000  # numbers kept for the trial cells of all rows, or in a large table a few times its own
_MOST_CORNERS = 4096  # listed for one row: more trades memory for exact prices
_CURVED_TRIALS = 2500  # for one row whose price may peak inside: more trades time for good cells
_ALL_CURVED_TRIALS = 100_000  # for all such rows together
_CLIMBING_ROWS = 300  # the best sampled rows, whose cells are then improved: more trades time for true prices
_CLIMBING_PASSES = 4  # over their cells, at most
_CLIMBING_WORK = 6000  # steps times terms, which limits the passes for rows of very many cells
_FLAT = 1e-9  # a price that varies by a smaller share has no peak to climb
_FLAT_TRIALS = 100  # fewer may agree by chance
_FEWEST_CURVED_TRIALS = 3  # both ends and the middle
_TRIALS_AT_ONCE = 8 * _ROWS_AT_ONCE  # more save calls, but outgrow the cache
_TABLE_COPIES = 8  # the trials of a large table may take this many times its memory
_MOST_TRIAL_ENTRIES = 20 * _TRIAL_ENTRIES  # however large the table
_EXACT_TRIAL_ENTRIES = 6 * _TRIAL_ENTRIES  # allowed if every corner is then listed: more trades memory for exact prices


@dataclass(frozen=True)
class Prices:
    """Row by row, trace(B A) less the priced change in the costs that depend on a cell."""

    expansion: Expansion
    multipliers: Floats  # (rows of the system,), for its scaled rows
    of_rows: Floats  # (n,), the best found; -inf where no cells were found that meet `where`
    of_trials: Floats
    best_cells: Floats  # for each row that has blanks and trials


class Pricer:
    def __init__(self, space: Space, cell_set: CellSet, curved_trials: int = _CURVED_TRIALS) -> None:
        self.space = space
        self.cell_set = cell_set
        self._curved_trials = curved_trials
        varying = cell_set.open_rows
        self._rows = np.flatnonzero(varying | space.scenarios.open_rows if space.scenarios.any else varying)
        self._peaks_inside = _peaks_inside(cell_set)
        corners_suffice = ~(cell_set.open[self._rows] & self._peaks_inside).any(axis=1)
        each = self._allowance(bool(corners_suffice.all()), curved_trials)
        trials = trial_cells(cell_set, self._rows, each, self._peaks_inside, np.random.default_rng(0))
        self._owner = trials.owner
        self._cells = trials.cells
        self._settled = (trials.has_every_corner & corners_suffice) | ~varying[self._rows]
        self._regressors = space.information.of_rows(self._rows[self._owner], self._cells)
        self._tried, self._starts = np.unique(self._owner, return_index=True)
        self._sampled = np.flatnonzero(~trials.has_every_corner[self._tried] & varying[self._rows[self._tried]])

    def over(self, cell_set: CellSet) -> "Pricer":
        return Pricer(self.space, cell_set, self._curved_trials)

    @property
    def is_exact(self) -> bool:
        """Whether the best trial of every row is its true best."""
        return bool(self._settled.all())

    def rows_without_cells(self) -> tuple[Ints, Flags]:
        """The rows for which no cells were found that meet `where`, and for which of them that settles it."""
        barren = np.setdiff1d(np.arange(len(self._rows)), self._tried)
        return self._rows[barren], self._settled[barren]

    def price(self, expansion: Expansion, multipliers: Floats) -> Prices:
        of_rows: Floats = np.empty(len(self.space.problem.matrix))
        if len(self._rows) < len(of_rows):
            of_rows = self.space.candidates.squared_lengths(self.space.information.basis @ expansion.slope_root)
        of_rows[self._rows] = -np.inf
        if not len(self._owner):
            return Prices(expansion, multipliers, of_rows, np.zeros(0), self._cells)
        worth = np.concatenate(
            [
                expansion.prices(self._regressors[start : start + _TRIALS_AT_ONCE])
                for start in range(0, len(self._owner), _TRIALS_AT_ONCE)
            ]
        )
        for row, price in self._cost_prices(multipliers).items():
            worth -= price * self._cost_changes[row]
        best = np.maximum.reduceat(worth, self._starts)
        of_rows[self._rows[self._tried]] = best
        winners = np.where(worth >= of_rows[self._rows[self._owner]], np.arange(len(worth)), -1)
        prices = Prices(expansion, multipliers, of_rows, worth, self._cells[np.maximum.reduceat(winners, self._starts)])
        # A sample of a box with many sides misses its best corner, unless the price is the same everywhere.
        if len(self._sampled) and (len(worth) < _FLAT_TRIALS or np.ptp(worth) > _FLAT * np.abs(worth).max()):
            places = self._sampled[np.argsort(-best[self._sampled])[:_CLIMBING_ROWS]]
            rows = self._rows[self._tried[places]]
            self.climb(prices, rows, prices.best_cells[places], _CLIMBING_PASSES, np.random.default_rng(0))
        return prices

    def climb(self, prices: Prices, rows: Ints, cells: Floats, passes: int, rng: np.random.Generator) -> Floats:
        """Allowed cells whose price is at least that of these. Those that are their row's best go into `prices`."""

        def worth(rows: Ints, cells: Floats) -> Floats:
            worth = prices.expansion.prices(self.space.information.of_rows(rows, cells))
            for row, price in self._cost_prices(prices.multipliers).items():
                worth -= price * self._cost_change(row, rows, cells)
            return worth

        cell_set = self.cell_set
        steps = passes * int(cell_set.open[rows].sum(axis=1).max())
        steps = min(steps, _CLIMBING_WORK // max(len(self.space.problem.terms), 1))
        ends_suffice = not self._peaks_inside.any() and corner_levels(cell_set, rows).max() <= 2
        cells, found = climbed(cell_set, rows, cells, worth, ends_suffice, steps, rng)
        np.maximum.at(prices.of_rows, rows, found)
        records = found >= prices.of_rows[rows]
        prices.best_cells[np.searchsorted(self._rows[self._tried], rows[records])] = cells[records]
        return cells

    def ceilings(self, prices: Prices, enough: Floats, budget: int, stop: Stop) -> Floats:
        """`prices.of_rows`, raised to proven ceilings. There is no need to get below `enough` (n,)."""
        rows = self._rows[~self._settled]
        ceilings = prices.of_rows.copy()
        if len(rows):
            cost_prices = self._cost_prices(prices.multipliers)
            at_start = sum(
                (price * self._start_costs[row][rows] for row, price in cost_prices.items()), np.zeros(len(rows))
            )
            slope_root = prices.expansion.slope_root
            ceilings[rows] = at_start + lowest_ceilings(
                self.space, slope_root, cost_prices, self.cell_set, rows, enough[rows] - at_start, budget, stop
            )
        return ceilings

    def of_experiments(self, of_rows: Floats) -> Floats:
        members = self.space.problem.members
        return of_rows[members[:, 0]] if members.shape[1] == 1 else np.append(of_rows, 0)[members].sum(axis=1)

    def best_atoms(self, experiments: Ints, prices: Prices) -> Atoms:
        rows = self.space.candidates.rows_of(experiments)
        cells = self.cell_set.low[rows]
        if len(self._tried):
            tried = self._rows[self._tried]
            place = np.minimum(np.searchsorted(tried, rows), len(tried) - 1)
            cells = np.where((tried[place] == rows)[..., None], prices.best_cells[place], cells)
        return Atoms(experiments, cells)

    def runners_up(self, prices: Prices, reduced: Floats, count: int, shortfall: float) -> Atoms:
        """Trials that are worth entering though not their row's best: with few rows, one each would take too long.

        `reduced` is each experiment's reduced cost at its best cells. Half are the best, and half are drawn from those
        whose reduced cost falls short of zero by no more than this share of their row's price.
        """
        if not len(self._owner):
            return self.space.candidates.at_start(np.zeros(0, dtype=int))
        rows = self._rows[self._owner]
        experiments = self._experiment_of[rows]
        worth = reduced[experiments] + prices.of_trials - prices.of_rows[rows]
        good = np.flatnonzero(worth > -shortfall * np.abs(prices.of_rows[rows]))
        good = good[np.argsort(-worth[good])]
        half = count // 2
        drawn = np.random.default_rng(len(good)).permutation(good[half:])[:half]
        chosen = np.append(good[:half], drawn)
        atoms = self.best_atoms(experiments[chosen], prices)  # the other rows of a group stay at their best
        own = self.space.candidates.rows_of(atoms.experiments) == rows[chosen, None]
        return Atoms(atoms.experiments, np.where(own[..., None], self._cells[chosen, None], atoms.cells))

    def all_atoms(self, usable: Flags, most: int) -> Atoms | None:
        """Every trial of the usable experiments, if they are at most this many."""
        if self.space.candidates.group_size > 1:
            few = usable.sum() <= most and not self.cell_set.open.any()
            return self.space.candidates.at_start(np.flatnonzero(usable)) if few else None
        if usable.sum() > most:
            return None
        atoms = self.trial_atoms(usable)[0]
        return atoms if len(atoms) <= most else None

    def trial_atoms(self, usable: Flags) -> tuple[Atoms, Ints]:
        """Every trial of these ungrouped experiments, and its place in `Prices.of_trials`; -1 without blanks."""
        plain = np.ones(len(self.space.problem.matrix), dtype=bool)
        plain[self._rows] = False
        experiments = self._experiment_of[np.concatenate([np.flatnonzero(plain), self._rows[self._owner]])]
        atoms = Atoms(experiments, np.vstack([self.cell_set.low[plain], self._cells])[:, None])
        places = np.maximum(np.arange(len(atoms)) - plain.sum(), -1)
        return atoms[usable[experiments]], places[usable[experiments]]

    def _allowance(self, corners_suffice: bool, curved_trials: int) -> int:
        """How many trials a row may have."""
        width = self.space.information.terms * self.space.information.per_row + self.cell_set.low.shape[1]
        entries = max(_TRIAL_ENTRIES, min(_TABLE_COPIES * self.space.problem.matrix.size, _MOST_TRIAL_ENTRIES))
        if not corners_suffice:
            in_all = min(_ALL_CURVED_TRIALS, entries // width)
            return int(np.clip(in_all // max(len(self._rows), 1), _FEWEST_CURVED_TRIALS, curved_trials))
        corners = corner_levels(self.cell_set, self._rows).prod(axis=1)
        if corners.max(initial=0) <= _MOST_CORNERS and corners.sum() * width <= _EXACT_TRIAL_ENTRIES:
            return _MOST_CORNERS
        each = _MOST_CORNERS
        while each > 2 and np.minimum(corners, each).sum() * width > entries:
            each //= 2
        return each

    def _cost_prices(self, multipliers: Floats) -> dict[int, float]:
        return {
            row: float(multipliers[row] / self.space.constraints.scales[row]) for row in self.space.problem.cell_costs
        }

    @cached_property
    def _experiment_of(self) -> Ints:
        members = self.space.problem.members
        return np.nonzero(members >= 0)[0][np.argsort(members[members >= 0])]

    @cached_property
    def _start_costs(self) -> dict[int, Floats]:
        problem = self.space.problem
        values = problem.values_at(np.arange(len(problem.matrix)))
        return {row: cost.evaluate(values) + np.zeros(len(problem.matrix)) for row, cost in problem.cell_costs.items()}

    @cached_property
    def _cost_changes(self) -> dict[int, Floats]:
        rows = self._rows[self._owner]
        return {row: self._cost_change(row, rows, self._cells) for row in self.space.problem.cell_costs}

    def _cost_change(self, row: int, rows: Ints, cells: Floats) -> Floats:
        problem = self.space.problem
        return np.asarray(
            problem.cell_costs[row].evaluate(problem.values_at(rows, cells)) - self._start_costs[row][rows]
        )


def _peaks_inside(cell_set: CellSet) -> Flags:
    """(c,): the continuous columns in which a price may peak away from the corners.

    Elsewhere the price is convex: along one cell where the terms are affine in it, and over the cells that `where`
    ties together where the terms are affine in all of those at once.
    """
    problem = cell_set.problem
    tied = cell_set.limited & problem.free.continuous
    names = {name for name, is_tied in zip(problem.free.names, tied, strict=True) if is_tied}
    expressions = [*problem.terms.values(), *problem.cell_costs.values()]
    is_convex = cell_set.has_flat_faces and all(expression.degree(names) <= 1 for expression in expressions)
    return np.asarray((curved_columns(problem) & problem.free.continuous) | (tied & (not is_convex)))
