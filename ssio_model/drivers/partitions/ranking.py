"""The highest scores among rows that are seen a few at a time."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import numbered_copies, top

_BATCH = 2000  # rows that a pass offers, besides those for each run: more save passes, and lengthen the shortlist
_BATCH_FOR_EACH_RUN = 2
_FEWEST_COPIES = 8  # of one score in a batch: a design may need copies of a row, but they mustn't fill the batch


@dataclass(frozen=True)
class Ranking:
    """Best first. A row whose score is minus infinity is never ranked."""

    rows: Ints  # positions in the whole table
    scores: Floats
    most: Floats  # how often each may be run
    room: int
    copies: int | None  # the most that share a score

    @classmethod
    def of(cls, rows: Ints, scores: Floats, most: Floats, room: int, copies: int | None = None) -> "Ranking":
        best = top(scores, room)
        best = best[scores[best] > -np.inf]
        if copies is not None and (scores[best[copies:]] == scores[best[:-copies]]).any():
            order = np.lexsort([shuffled(rows), -scores])
            order = order[scores[order] > -np.inf]
            counts = np.unique(-scores[order], return_counts=True)[1]
            best = order[numbered_copies(counts)[1] < copies][:room]
        return cls(rows[best], scores[best], most[best], room, copies)

    @classmethod
    def batch(cls, rows: Ints, scores: Floats, most: Floats, room: int, runs: int, terms: int) -> "Ranking":
        """Those that would join a shortlist, for a design of about this many runs."""
        copies = max(_BATCH_FOR_EACH_RUN * runs // terms, _FEWEST_COPIES)
        return cls.of(rows, scores, most, room, copies)

    def merged(self, later: "Ranking") -> "Ranking":
        rows = np.append(self.rows, later.rows)
        return self.of(
            rows, np.append(self.scores, later.scores), np.append(self.most, later.most), self.room, self.copies
        )


def batch_size(runs: int) -> int:
    return _BATCH + _BATCH_FOR_EACH_RUN * runs


def shuffled(rows: Ints) -> Floats:
    """A number for each position that looks random, and is the same in every process: the mixer of SplitMix64."""
    bits = (rows.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits, dtype=float)
