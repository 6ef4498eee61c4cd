"""The first design of each method, before any exchange."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError
from ssio_model.engine import baselines
from ssio_model.engine.anneal import Annealer
from ssio_model.engine.atoms import Atoms, Plan, Shortlist
from ssio_model.engine.cell_step import CellSolvers
from ssio_model.engine.clock import Clock
from ssio_model.engine.harden import Hardener
from ssio_model.engine.limits import finite_system
from ssio_model.engine.outcome import Selection, Stage
from ssio_model.engine.pricing import Pricer
from ssio_model.engine.relaxation import Relaxation, Relaxed
from ssio_model.engine.shortlist import experiment_weights, shortlist
from ssio_model.engine.space import Space

ANNEALING_SHARE = 0.2  # of the progress bar


@dataclass
class Starts:
    space: Space
    relaxed: Relaxed
    hardener: Hardener
    solvers: CellSolvers | None
    clock: Clock
    rng: np.random.Generator
    history: tuple[Stage, ...] = ()

    def first_plan(self, method: str) -> Plan:
        """It meets the linear constraints, but may be singular, or have cells that break a limit."""
        if self.relaxed.miss > 1e-3 and not self.clock.over():
            self._from_whole_table()  # raises, with the reason, if the constraints conflict
        if method.startswith("means-"):
            return self._at_means(method)
        if method == "direct":
            return self._hardened(*baselines.direct(self.space, self.clock, self.rng))
        if method == "relaxation":
            return self._hardened(*baselines.relaxed_by_cvxpy(self.space, self.clock, self.rng))
        stop = self.clock.share(0.12 if method == "default" else 0.8)
        annealer = Annealer(self.space, shortlist(self.space, self.relaxed, self.rng), self.solvers, stop)
        annealed = annealer.run(lambda done: self.clock.report("annealing", ANNEALING_SHARE * done, None, None))
        self.history = annealed.history
        weights = annealed.q
        if len(self.history) < 5:  # cut short while q was still near uniform: the relaxation is where it was heading
            experiments = annealed.shortlist.atoms.experiments
            weights = (
                experiment_weights(self.space, self.relaxed)
                / np.maximum(np.bincount(experiments, minlength=self.space.experiments), 1)
            )[experiments]
        return self._hardened(annealed.shortlist, weights)

    def near(self, runs: Atoms) -> Plan | None:
        """The feasible selection that keeps the most of these runs, filled up as the relaxation would."""
        space, listed = self.space, shortlist(self.space, self.relaxed, self.rng)
        counts = np.bincount(runs.experiments, minlength=space.experiments)
        experiments = np.unique(listed.atoms.experiments)
        fill = listed.atoms[np.searchsorted(listed.atoms.experiments, experiments)]
        room = np.maximum(space.system.most[experiments] - counts[experiments], 0)
        least = np.maximum(space.system.least[experiments] - counts[experiments], 0)
        weights = np.append(
            np.ones(len(runs)), 0.1 * np.minimum(experiment_weights(space, self.relaxed)[experiments], 1)
        )
        kept = (space.system.least[runs.experiments] >= counts[runs.experiments]).astype(float)
        both = Shortlist(runs + fill, np.append(kept, least), np.append(np.ones(len(runs)), room))
        return self.hardener.harden(both, weights)

    def _hardened(self, listed: Shortlist, weights: Floats) -> Plan:
        # The jitter settles ties at random, and not by the table's order, which on a grid would be singular.
        plan = self.hardener.harden(listed, weights * (1 - 1e-5 * self.rng.random(len(weights))))
        return plan or self._from_whole_table()

    def _from_whole_table(self) -> Plan:
        weights, worth = (
            experiment_weights(self.space, self.relaxed),
            self.relaxed.dual.reduced[: self.space.experiments],
        )
        return self.hardener.from_whole_table(
            np.minimum(weights, 1) + 0.1 * np.exp(np.minimum(worth, 0) * self.space.largest), self.rng
        )

    def _at_means(self, method: str) -> Plan:
        problem, clock = baselines.at_means(self.space.problem), self.clock
        try:
            space = Space(problem, finite_system(problem))
            hardener = Hardener(space, clock)
            if method == "means-anneal":
                relaxed = Relaxation(
                    Pricer(space, space.region), space.system.least, space.system.most, clock.share(0.3)
                ).solve(1e-4)
                starts = replace(self, space=space, relaxed=relaxed, hardener=hardener, solvers=None)
                plan, self.history = starts.first_plan("anneal"), starts.history
            else:
                plan = (baselines.fedorov if method == "means-fedorov" else baselines.uniform_sample)(
                    space, hardener, clock, self.rng
                )
        except (ModelError, InfeasibleError) as error:
            if not self.space.has_cells and not self.space.scenarios.any:
                raise
            raise NoDesignError(f"With the blanks fixed at their means, {method!r} has no design. {error}") from None
        return plan


def runs_of(space: Space, selection: Selection) -> Atoms:
    """A selection's table rows as atoms, their cells brought within this problem's bounds."""
    members = space.problem.members
    experiment_of = np.full(len(space.problem.matrix), -1)
    experiment_of[members[:, 0]] = np.arange(len(members))
    atoms = space.at_start(experiment_of[selection.rows][experiment_of[selection.rows] >= 0])
    atoms.cells[space.present(atoms.experiments) > 0] = selection.cells
    return atoms
