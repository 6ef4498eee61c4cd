"""Cells that can be read in two ways are errors once the model rests on them."""

from collections.abc import Callable, Collection, Iterable

from ssio_model.model.candidates.known_levels import KnownLevels
from ssio_model.tables.refusals import together
from ssio_model.tables.text import fold


def require_no_doubt(
    known: KnownLevels, categories: Iterable[str], removed_levels: Callable[[str], Collection[str]]
) -> None:
    """For the columns that have been read so far. A level that `where` removes needs no reading.

    A table of runs is held to the candidates' levels instead, so a run sheet needs none of their options.
    """
    faults = [
        cause
        for (column, level), cause in list(known.candidates.doubts.items())
        if level is None or not (level in removed_levels(column) or _stands(known, column, level))
    ]
    faults += [cause for column in categories if not known.as_written for cause in known.doubtful_runs(column)]
    if faults:
        raise together(faults, len(faults))


def _stands(known: KnownLevels, column: str, level: str) -> bool:
    """Spellings that differ only in letter case are asked about in any case, since version 1 merged them."""
    return known.as_written and list(map(fold, known.candidates.levels(column)[1])).count(fold(level)) == 1
