"""The errors that both packages raise."""

from collections.abc import Sequence


class SsioError(Exception):
    """The base of every error that ssio-model raises on purpose.

    Catch it to handle `ModelError`, `InfeasibleError` and `NoDesignError` alike.
    """


class ModelError(SsioError):
    """The model, a table or an option is wrong. The message says where, and the command line exits with code 2.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dosage", select=2)
        >>> try:
        ...     model.solve()
        ... except ssio.ModelError as error:
        ...     print("dosage" in str(error))
        True
    """


class InfeasibleError(SsioError):
    """It is proven that no selection meets the constraints. The command line exits with code 3.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.Budget("drug", cost="dose", at_least=6))
        >>> try:
        ...     model.solve()
        ... except ssio.InfeasibleError as error:
        ...     print(error.conflict)
        ('select', 'drug')

    Args:
        message: Which constraints clash, and the nearest totals that could be met.
        conflict: The names of those constraints, which the error keeps as the tuple `conflict`.
    """

    def __init__(self, message: str, conflict: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class SingularDesignError(InfeasibleError):
    """Selections meet the constraints, but provably none can estimate what the criterion and the targets name.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model({"dose": [0, 1, 1, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.Budget("drug", cost="dose", equals=2))
        >>> try:
        ...     model.solve()
        ... except ssio.SingularDesignError as error:
        ...     print(error.conflict)
        ('select', 'drug')

    Args:
        message: Which terms one such selection can't estimate.
        conflict: The names of the constraints, which the error keeps as the tuple `conflict`.
    """


class NoDesignError(SsioError):
    """The search ended with no design, and with no proof that there is none. The command line exits with code 4.

    A longer `time_limit` may find one, and so may a range in place of a budget's `equals`.
    """
