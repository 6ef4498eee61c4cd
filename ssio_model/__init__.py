"""Design experiments under budgets.

Each public name is imported when it is first used, so that the command line starts quickly.
"""

# pandas needs this, which can't be imported once the main script has ended, though a thread may first solve then.
import concurrent.futures.thread as _threads  # noqa: F401
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ssio_model.plugin.register import on_import as _register_with_pyomo

if TYPE_CHECKING:
    from ssio_constraints.base import Candidates, Constraint, Row
    from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError, SingularDesignError, SsioError
    from ssio_constraints.kinds.budget import Budget
    from ssio_constraints.kinds.quota import Quota
    from ssio_constraints.kinds.rules import AtMostOneOf, Exclude, IfThen, Include
    from ssio_model.model.curves.process_models import sensitivities
    from ssio_model.model.model import Model, load
    from ssio_model.plugin.design_block import DesignBlock
    from ssio_model.results.comparison import Comparison
    from ssio_model.results.design import Design
    from ssio_model.results.evaluation import Evaluation
    from ssio_model.results.sweep import Sweep

__all__ = [
    "AtMostOneOf",
    "Budget",
    "Candidates",
    "Comparison",
    "Constraint",
    "Design",
    "DesignBlock",
    "Evaluation",
    "Exclude",
    "IfThen",
    "Include",
    "InfeasibleError",
    "Model",
    "ModelError",
    "NoDesignError",
    "Quota",
    "Row",
    "SingularDesignError",
    "SsioError",
    "Sweep",
    "load",
    "sensitivities",
]

_NAMES_BY_MODULE = {
    "ssio_constraints.base": ("Candidates", "Constraint", "Row"),
    "ssio_constraints.kinds.budget": ("Budget",),
    "ssio_constraints.errors": ("InfeasibleError", "ModelError", "NoDesignError", "SingularDesignError", "SsioError"),
    "ssio_constraints.kinds.quota": ("Quota",),
    "ssio_constraints.kinds.rules": ("AtMostOneOf", "Exclude", "IfThen", "Include"),
    "ssio_model.model.curves.process_models": ("sensitivities",),
    "ssio_model.model.model": ("Model", "load"),
    "ssio_model.plugin.design_block": ("DesignBlock",),
    "ssio_model.results.comparison": ("Comparison",),
    "ssio_model.results.design": ("Design",),
    "ssio_model.results.evaluation": ("Evaluation",),
    "ssio_model.results.sweep": ("Sweep",),
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("ssio-model")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            globals()[name] = found = getattr(_import_module(module), name)
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


_register_with_pyomo()
