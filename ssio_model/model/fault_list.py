"""Gathering a model's faults, so that they are reported together."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.text import nearest, quoted

_LONGEST_COMPARED = 200  # characters of a wrong name; finding the nearest name is quadratic in them


class Faults:
    SHOWN = 20

    def __init__(self) -> None:
        self._messages: dict[str, str] = {}  # cause -> the same with its place, so that a cause is told once

    def add(self, message: str, key: str = "") -> None:
        self._messages.setdefault(message, f"{key}: {message}" if key else message)

    @contextmanager
    def under(self, key: str = "") -> Iterator[None]:
        """Note any ModelError as a fault of this key of the model, and go on."""
        try:
            yield
        except ModelError as error:
            self.add(str(error), key)

    def raise_any(self, subject: str = "The model") -> None:
        messages = list(self._messages.values())
        if len(messages) == 1:
            raise ModelError(messages[0])
        if messages:
            lines = [f"{subject} has {len(messages)} faults:"]
            lines += ["- " + message.replace("\n", "\n  ") for message in messages[: self.SHOWN]]
            if len(messages) > self.SHOWN:
                lines.append(f"and {len(messages) - self.SHOWN} more.")
            raise ModelError("\n".join(lines))


def suggestion(typed: str, known: Sequence[str], plural: str) -> str:
    """A sentence that offers the nearest of the known names, or failing that lists them."""
    if close := nearest(typed[:_LONGEST_COMPARED], known):
        return f"Did you mean {quoted(close)}?"
    return f"The {plural} are {listed(known)}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
