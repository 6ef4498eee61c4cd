"""Makes `SolverFactory("ssio")` work, whichever of Pyomo and this package is imported first.

Importing Pyomo would slow every command, so wait until someone else does. Its own `pyomo` command looks the solver up
before it reads the user's file, and imports this module through the entry point `pyomo.command`.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

NAME = "ssio"
_DESCRIPTION = "Optimal design of experiments, for a model with a DesignBlock"
_CLASSIC_FACTORY = "pyomo.opt.base.solvers"
_CONTRIB_FACTORY = "pyomo.contrib.solver.common.factory"  # it imports the classic one
_FACTORIES = (_CLASSIC_FACTORY, _CONTRIB_FACTORY)


def on_import() -> None:
    _register()
    if _CONTRIB_FACTORY not in sys.modules and not any(isinstance(finder, _Watcher) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Watcher())


def _register() -> None:
    """With each factory that exists by now."""
    if (contrib := getattr(sys.modules.get(_CONTRIB_FACTORY), "SolverFactory", None)) is not None:
        contrib.register(NAME, doc=_DESCRIPTION)(_contrib_solver, _solver)
    if (classic := getattr(sys.modules.get(_CLASSIC_FACTORY), "SolverFactory", None)) is not None:
        classic.register(NAME, doc=_DESCRIPTION)(_solver)


def _solver(**options: Any) -> Any:
    from ssio_model.plugin.design_solver import DesignSolver

    return DesignSolver(**options)


def _contrib_solver(**options: Any) -> Any:
    from ssio_model.plugin.contrib_solver import ContribDesignSolver

    return ContribDesignSolver(**options)


class _Watcher:
    """An import hook that finds nothing itself: it wraps the loaders of the modules that hold Pyomo's factories."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _FACTORIES or self._searching:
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
        _register()
