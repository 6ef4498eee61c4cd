"""The errors that both packages raise."""

from collections.abc import Sequence


class SsioError(Exception):
    """The base of every error that ssio-model raises on purpose."""


class ModelError(SsioError):
    """The model, a table or an option is wrong."""


class InfeasibleError(SsioError):
    """It is proven that no selection meets the constraints. `conflict` names those that clash."""

    def __init__(self, message: str, conflict: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class SingularDesignError(InfeasibleError):
    """Selections meet the constraints, but it is proven that none of them can estimate every term."""


class NoDesignError(SsioError):
    """The search ended with no design, and with no proof that there is none."""
