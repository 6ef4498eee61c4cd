"""The compiled problem: arrays and expressions, with no table and no file behind them."""

from ssio_model.problem.blanks import Blanks, CellBounds
from ssio_model.problem.compiled import Limit, Links, Problem

__all__ = ["Blanks", "CellBounds", "Limit", "Links", "Problem"]
