"""One solution, in the form in which Pyomo's newer solver interface hands it back."""

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader


class SolutionValues(SolutionLoader):  # type: ignore[misc]
    """Holds a map from variables to values. Any other variable, such as a fixed one, keeps the value that it has."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Any = None) -> Any:
        variables = self._values if vars_to_load is None else vars_to_load
        return ComponentMap((variable, self._values.get(variable, variable.value)) for variable in variables)

    def load_import_suffixes(self) -> None:
        """No duals are offered."""
