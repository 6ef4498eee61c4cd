"""What compiling some rows must be told about the table that they are part of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.terms.bases.spread import ColumnSpread
from ssio_model.results.study import PredictionRegion

# Given an order k: a spread with the whole table's ends, and its moments below 2 k. None while that is being measured.
WholeSpread = Callable[[Expr, int, Cells], ColumnSpread | None]


class CandidateRegion(PredictionRegion, Protocol):
    @property
    def warnings(self) -> Sequence[str]: ...


@dataclass(frozen=True)
class WholeTable:
    own: int  # the part's own rows. Any later ones only show the table's other levels and ranges
    spread: WholeSpread
    region: CandidateRegion | None = None  # without it, that of the part's own rows
