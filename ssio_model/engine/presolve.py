"""Rows with free cells that nothing tells apart. The search treats each set of them as one row with repeats."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.system import LinearSystem
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms, Plan

_MOST_ROWS = 2000  # with free cells; comparing more would cost time and memory on tables that seldom gain from it


@dataclass(frozen=True)
class IdenticalRows:
    merged: LinearSystem
    _separate: LinearSystem
    _sets: tuple[Ints, ...]  # experiments, the first of which stands for them all

    @classmethod
    def of(cls, problem: Problem, system: LinearSystem) -> "IdenticalRows":
        count = system.experiments
        rows = problem.members[:, 0]
        errors, slots = problem.errors, problem.slots
        has_places = errors and (errors.correlation or any(level.members is not None for level in errors.levels))
        plain = problem.members.shape[1] == 1 and not (problem.links.cells or problem.unknown.names or has_places)
        optional = (system.least[:count] == 0) & (system.most[:count] > 0)
        experiments = np.flatnonzero(problem.free.open_rows[rows] & optional)
        if not plain or not 1 < len(experiments) <= _MOST_ROWS:
            return cls(system, system, ())
        held = [one.held_codes for one in slots.levels if one.held_codes is not None] if slots else []
        parts = (problem.matrix, problem.free.low, problem.free.high, *problem.data.values(), *held)
        costs = system.matrix[:, experiments].T.toarray()
        keys = np.column_stack([costs, *(part[rows[experiments]] for part in parts)])
        _, kinds, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        sets = tuple(experiments[kinds == kind] for kind in np.flatnonzero(sizes > 1))
        most = system.most.copy()
        for alike in sets:
            repeats = most[alike].sum()
            most[alike] = 0
            most[alike[0]] = repeats
        return cls(replace(system, most=most), system, sets)

    def merge(self, runs: Atoms) -> Atoms:
        experiments = runs.experiments.copy()
        for alike in self._sets:
            experiments[np.isin(experiments, alike)] = alike[0]
        return replace(runs, experiments=experiments)

    def separate(self, plan: Plan) -> Plan:
        experiments = plan.runs.experiments.copy()
        for alike in self._sets:
            places = np.flatnonzero(experiments == alike[0])
            experiments[places] = np.repeat(alike, self._separate.most[alike].astype(int))[: len(places)]
        return replace(plan, runs=replace(plan.runs, experiments=experiments))
