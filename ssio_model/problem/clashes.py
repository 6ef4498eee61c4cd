"""Conditions of `where` that can't hold together, and which of them are to blame."""

from collections.abc import Callable, Iterable, Sequence

from ssio_constraints.errors import InfeasibleError
from ssio_constraints.wording import listed

_LONGEST_SHOWN = 60  # characters of a condition


class ClashError(InfeasibleError):
    """It is proven that too few rows can meet these conditions, if any can."""

    in_every_row = False

    @classmethod
    def of(cls, conditions: Iterable[str], in_every_row: bool, strict: Sequence[str] = ()) -> "ClashError":
        """The proof holds the `strict` conditions to a margin."""
        names = list(dict.fromkeys(conditions))
        who = "No run can" if in_every_row else "Too few rows, or not all the included ones, can"
        margin = (
            f", with the margin that {in_quotes(strict)} must keep: a strict comparison on a continuous cell has to "
            "hold by a millionth of its range. If less would do, narrow the range, or compare by <= or >="
        )
        message = f"{who} meet {in_quotes(names)} within the ranges of the free cells{margin if strict else ''}."
        error = cls(message, names)
        error.in_every_row = in_every_row
        return error


def in_quotes(conditions: Iterable[str]) -> str:
    """Bare, they would run together, since a condition may itself hold a comma or an `and`."""
    return listed(f"'{_shortened(text)}'" for text in dict.fromkeys(conditions))


def _shortened(text: str) -> str:
    """Long sums often differ only at their ends."""
    half = _LONGEST_SHOWN // 2
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:half]} ... {text[-half:]}"


def to_blame(conditions: Sequence[str], clash: Callable[[Sequence[str]], bool]) -> list[str]:
    """Of conditions that clash, those that are left once each is dropped without which the rest still do."""
    kept = list(dict.fromkeys(conditions))
    for condition in reversed(kept.copy()):
        if len(kept) > 1 and clash(rest := [other for other in kept if other != condition]):
            kept = rest
    return kept
