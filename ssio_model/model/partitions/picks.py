"""The best rows so far, by each of several scores, as a pass goes along."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import LinearSystem
from ssio_model.drivers.partitions.ranking import Ranking
from ssio_model.tables.partitions.base import stacked, taken

_SPARE_FOR_EACH_LEVEL = 2  # rows beyond a level's share: freedom to meet other limits against a short list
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
    """For each level of each quota, its row of the system and its best candidates. `scores` are those of `rows`."""
    quotas = system.rows_of_kind("quota")
    names = [system.labels[line].name for line in quotas]
    levels = dict(zip(*np.unique(names, return_counts=True), strict=True))
    matrix = system.matrix
    for line, name in zip(quotas.tolist(), names, strict=True):
        members = matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]]
        members = members[members < len(rows)]
        share = min(system.high[line], _LEVEL_SHARES * runs / levels[name])
        room = int(max(system.low[line], share)) + _SPARE_FOR_EACH_LEVEL
        yield line, Ranking.of(rows[members], scores[members], system.most[members], room)
