"""What every result can do: show itself on a terminal or in a notebook, and turn into JSON."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssio_model.results.views.elements import Element, Note

if TYPE_CHECKING:
    from ssio_model.results.views.terminal import TerminalView

JSON_VERSION = 1


class Result(ABC):
    warnings: tuple[str, ...]

    @abstractmethod
    def _view(self) -> list[Element]:
        """What to show, without the warnings: a command sends those to standard error."""

    @abstractmethod
    def _fields(self) -> dict[str, Any]:
        """The keys of the JSON object."""

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints, as plain Python values, with None for anything missing or not finite.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.solve().to_dict()["runs"][0]["values"]
            {'dose': -1}
        """
        return {"version": JSON_VERSION, **_strict(self._fields())}

    def to_json(self) -> str:
        """`to_dict()` as one line of strict JSON.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> import json
            >>> json.loads(model.solve().to_json())["status"]
            'optimal'
        """
        return json.dumps(self.to_dict(), allow_nan=False)

    def summary(self) -> str:
        """The result and its warnings as plain text, 80 columns wide. `print` shows the same.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.solve().summary().splitlines()[0]
            'These 2 runs give D = 0.5, which is proven optimal.'
        """
        from ssio_model.results.views.terminal import TerminalView

        return str(TerminalView(self._view_with_warnings()))

    def __repr__(self) -> str:
        return self.summary()

    def __rich__(self) -> "TerminalView":
        from ssio_model.results.views.terminal import TerminalView

        return TerminalView(self._view())

    def _repr_html_(self) -> str:
        from ssio_model.results.views.pages import fragment

        return fragment(self._view_with_warnings())

    def _view_with_warnings(self) -> list[Element]:
        return [*self._view(), *(Note(f"Warning: {warning}", "alert") for warning in self.warnings)]


def _strict(value: Any) -> Any:
    if value is None or type(value) in (str, int, bool):  # most values, and the tests below are slow
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, dict | Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and not value.ndim:
        return _strict(value.item())
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, bool | int | str):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
