"""The best rows so far, by each of several scores, as a pass goes along."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import LinearSystem
from ssio_model.drivers.partitions.ranking import Ranking
from ssio_model.tables.partitions.base import stacked, taken

_SPARE_FOR_EACH_LEVEL = 2  # rows beyond a level's share, which leave freedom to meet other limits
_LEVEL_SHARES = 2  # times a level's even share of the runs


@dataclass(frozen=True)
class Picks:
    rankings: Mapping[Hashable, Ranking]
    frame: Any  # the cells of every ranked row

    @classmethod
    def of(cls, chunk: Any, rankings: Mapping[Hashable, Ranking]) -> "Picks":
        rows = np.unique(np.concatenate([ranking.rows for ranking in rankings.values()]))
        return cls(rankings, taken(chunk, chunk.index.get_indexer(rows)))

    def merged(self, later: "Picks") -> "Picks":
        rankings = {key: ranking.merged(later.rankings[key]) for key, ranking in self.rankings.items()}
        return self.of(stacked([self.frame, later.frame]), rankings)


def by_level(system: LinearSystem, rows: Ints, scores: Floats, runs: int) -> Iterator[tuple[int, Ranking]]:
    """For each level of each limit, its row of the system and its best candidates. `scores` are those of `rows`."""
    lines = [line for line, label in enumerate(system.labels) if label.part and label.kind in ("budget", "quota")]
    levels = Counter((system.labels[line].kind, system.labels[line].name) for line in lines)
    for line in lines:
        label = system.labels[line]
        members = entries_of(system, line, len(rows))[0]
        share = _LEVEL_SHARES * runs / levels[label.kind, label.name]
        if label.kind == "quota":
            share = max(system.low[line], min(system.high[line], share))
        room = int(share) + _SPARE_FOR_EACH_LEVEL
        yield line, Ranking.of(rows[members], scores[members], system.most[members], room)


def entries_of(system: LinearSystem, line: int, count: int) -> tuple[Ints, Floats]:
    """Those of the first `count` experiments that cost something in this row, and their costs."""
    own = slice(*system.matrix.indptr[line : line + 2])
    members = system.matrix.indices[own]
    return members[members < count], system.matrix.data[own][members < count]
