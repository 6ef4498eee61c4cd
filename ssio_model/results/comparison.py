"""Every method on one model, side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ssio_constraints.errors import SsioError
from ssio_constraints.wording import listed
from ssio_model.drivers.baselines import OTHER_METHODS
from ssio_model.drivers.methods import check, solve
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import METHODS, Settings
from ssio_model.results.design import Design
from ssio_model.results.result import Result
from ssio_model.results.study import Study
from ssio_model.results.views.elements import Column, Element, Facts, Grid, Note
from ssio_model.results.views.wording import aligned_figures, bound_fact, criterion_facts, figure, percent, sentence

_TIE = 1e-6  # values this near, relative to the best, differ only by the solvers' tolerances
_RATIO_DECIMALS = 3


def compare(study: Study, settings: Settings) -> "Comparison":
    OTHER_METHODS.require(study.problem)
    check(study.problem)  # A fault of the model is one error, not a line for each method.
    designs: dict[str, Design] = {}
    failures: dict[str, str] = {}
    clock = Clock()
    with clock.catching_interrupts():  # also between methods, and in one that then gives no design
        for method in METHODS:
            if clock.interrupted:
                failures[method] = "Not run, because the comparison was interrupted."
                continue
            own = replace(settings, method=method, prove=settings.prove and method == "default")
            try:
                designs[method] = Design(study, solve(study.problem, own), own)
            except SsioError as error:
                failures[method] = sentence(str(error))
    return Comparison(study, designs, failures, clock.interrupted)


class Comparison(Result):
    """Every method on one model, side by side. `Model.compare` returns one; don't build it yourself.

    Attributes:
        table: a DataFrame with one row for each method.
        designs: by the method's name, the `Design` of each that gave one.
        failures: by the method's name, why each of the others gave none.
        bound: the highest bound that any method proved, or None. Every efficiency is taken against it.
        best: the design with the lowest value, or None.
        warnings: sentences about anything that was assumed, or that you should check.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2, criterion="A")
        >>> comparison = model.compare()
        >>> round(comparison.designs["default"].value, 3)
        1.0
    """

    def __init__(
        self, study: Study, designs: Mapping[str, Design], failures: Mapping[str, str], interrupted: bool = False
    ) -> None:
        self._study = study
        self._interrupted = interrupted
        self.designs = dict(designs)
        self.failures = dict(failures)
        self._descriptions = METHODS | {
            name: one._outcome.method for name, one in designs.items() if one._outcome.method
        }
        self.bound = max((design.bound for design in designs.values() if design.bound is not None), default=None)
        self.best = min(designs.values(), key=lambda design: design.value, default=None)
        own_warnings = [
            f"{method}: {warning}"
            for method, design in designs.items()
            for warning in design.warnings
            if warning not in study.warnings
        ]
        self.warnings = (*study.warnings, *own_warnings)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each method, indexed by its name.

        The columns are `description`, `value`, its `ratio` to the best, `efficiency`, `seconds`, and the `reason`
        where the method gave no design.
        """
        numbers = dict.fromkeys(("value", "ratio", "efficiency", "seconds"), float)
        return pd.DataFrame(self._lines()).set_index("method").astype(numbers)

    def _lines(self) -> list[dict[str, Any]]:
        lines = []
        for method, description in self._descriptions.items():
            line: dict[str, Any] = {"method": method, "description": description}
            line |= dict.fromkeys(("value", "ratio", "efficiency", "seconds"))
            if (design := self.designs.get(method)) and self.best:
                line |= {"value": design.value, "ratio": design.value / self.best.value, "seconds": design.seconds}
                line["efficiency"] = None if self.bound is None else self.bound / design.value
            lines.append({**line, "reason": self.failures.get(method)})
        return lines

    def _fields(self) -> dict[str, Any]:
        return {
            "criterion": self._study.criterion_name,
            "bound": self.bound,
            "methods": self._lines(),
            "interrupted": self._interrupted,
            "warnings": self.warnings,
        }

    def _view(self) -> list[Element]:
        table = self.table
        columns = [
            Column("method", list(table.index), numeric=False),
            Column(self._study.criterion_name, aligned_figures(table["value"].tolist())),
            Column("ratio to best", [_fixed(ratio, _RATIO_DECIMALS) for ratio in table["ratio"]]),
            Column("efficiency", [percent(efficiency) for efficiency in table["efficiency"]]),
            Column("seconds", [_fixed(seconds, 2) for seconds in table["seconds"]]),
        ]
        legend = [
            (method, f"{description}. No design: {self.failures[method]}" if method in self.failures else description)
            for method, description in self._descriptions.items()
        ]
        bound = bound_fact(self.bound, self.best.bound_reason if self.best else None)
        facts = Facts([*criterion_facts(self._study), bound])
        return [Note(self._verdict(), "lead"), Grid(columns), Facts(legend), facts]

    def _verdict(self) -> str:
        if self.best is None:
            return "No method found a design."
        value = self.best.value
        winners = [method for method, design in self.designs.items() if design.value <= value * (1 + _TIE)]
        return f"The best value is {self._study.criterion_name} = {figure(value)}, from: {listed(winners)}."


def _fixed(number: float, decimals: int) -> str:
    return "-" if pd.isna(number) else f"{number:.{decimals}f}"
