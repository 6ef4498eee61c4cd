"""The engine's unit of choice."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.numerics.indexing import stretches

MANY_RUNS = 1000  # from here on, counting the repeats of a design saves more time than it takes


@dataclass(frozen=True)
class Atoms:
    """Experiments with every free cell set. A design is a list of atoms; the relaxation is a weighting of them."""

    experiments: Ints  # (m,)
    cells: Floats  # (m, k, c)
    blocks: Ints | None = None  # (m, levels): a design's labels, once its runs have been assigned to blocks

    def __len__(self) -> int:
        return len(self.experiments)

    def __getitem__(self, which: Ints | Flags | slice) -> "Atoms":
        return Atoms(self.experiments[which], self.cells[which], None if self.blocks is None else self.blocks[which])

    def __add__(self, other: "Atoms") -> "Atoms":
        return Atoms(np.concatenate([self.experiments, other.experiments]), np.concatenate([self.cells, other.cells]))

    def distinct(self) -> tuple["Atoms", Ints]:
        """Each atom once, sorted by experiment, and where each of the present ones went."""
        flat = self.cells.reshape(len(self), self.cells.shape[1] * self.cells.shape[2])
        keys = np.column_stack([self.experiments, flat])
        order = np.lexsort(keys.T[::-1])
        new = np.ones(len(self), dtype=bool)
        new[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
        places = np.empty(len(self), dtype=int)
        places[order] = np.cumsum(new) - 1
        return self[order[new]], places

    def counted(self) -> tuple["Atoms", Floats]:
        """Each atom once, and how often it occurs. Repeats mostly stand together, so few of them need sorting."""
        firsts, lengths = stretches(self.experiments, self.cells)
        atoms, places = self[firsts].distinct()
        return atoms, np.bincount(places, lengths, len(atoms)).astype(float)

    def repeated(self, times: Floats) -> "Atoms":
        copies = times.astype(int)
        blocks = None if self.blocks is None else self.blocks.repeat(copies, axis=0)
        return Atoms(self.experiments.repeat(copies), self.cells.repeat(copies, axis=0), blocks)


@dataclass(frozen=True)
class Plan:
    """A design in the making."""

    runs: Atoms
    extras: Floats  # the extra variables of the linear system
    idle: Floats  # (linked rows, c): the cells of the rows in `Problem.links`; a selected row's own cells win
    value: float  # infinite if it is singular or breaks a constraint


@dataclass(frozen=True)
class Shortlist:
    """Atoms, each with limits on its number of runs. Repeats that have their own free cells stand as separate atoms."""

    atoms: Atoms
    least: Floats  # (m,)
    most: Floats
    sets_cells: bool = True  # if not, annealing only weighs the atoms
