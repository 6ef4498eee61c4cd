"""Importing Pyomo without SciPy's statistics and integration, which take longer than a small solve.

Pyomo imports those two only so that they are attributes of `scipy`, and SciPy itself imports them on first use.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_SKIPPED = ("scipy.stats", "scipy.integrate")


def import_pyomo() -> None:
    if "pyomo" in sys.modules:
        return
    stand_ins = [_StandIn(name) for name in _SKIPPED]
    try:
        for stand_in in stand_ins:
            sys.modules.setdefault(stand_in.__name__, stand_in)
        import_module("pyomo.common.dependencies")
    finally:
        for stand_in in stand_ins:
            stand_in.withdraw()


class _StandIn(ModuleType):
    """Whoever got hold of it meanwhile, such as another thread, reaches the real module through it."""

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            sys.modules.pop(self.__name__, None)

    def __getattr__(self, attribute: str) -> Any:
        if attribute == "__file__":  # which `inspect` asks of every module
            raise AttributeError(attribute)
        self.withdraw()
        return getattr(import_module(self.__name__), attribute)
