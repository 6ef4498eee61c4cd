"""Makes `SolverFactory("ssio")` work, whichever of Pyomo and this package is imported first.

Pyomo has no entry point for plugins, and importing it would slow every command. So wait until someone else does.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

NAME = "ssio"
_FACTORY_MODULE = "pyomo.opt.base.solvers"


def on_import() -> None:
    if _FACTORY_MODULE in sys.modules:
        _register(sys.modules[_FACTORY_MODULE])
    elif not any(isinstance(finder, _Watcher) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Watcher())


def _register(module: ModuleType) -> None:
    module.SolverFactory.register(NAME, doc="Optimal design of experiments, for a model with a DesignBlock")(_solver)


def _solver(**options: Any) -> Any:
    from ssio_model.plugin.design_solver import DesignSolver

    return DesignSolver(**options)


class _Watcher:
    """An import hook that finds nothing itself: it wraps the loader of the one module that holds Pyomo's factory."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != _FACTORY_MODULE or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            spec.loader = _RegisteringLoader(spec.loader)
        return spec if isinstance(spec, ModuleSpec) else None


class _RegisteringLoader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _register(module)
