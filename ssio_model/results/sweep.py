"""The criterion, or the cost, as one limit varies: what does another 100 buy?"""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssio_constraints.errors import InfeasibleError, NoDesignError, SingularDesignError, SsioError
from ssio_model.drivers.series import solve_series
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.results.design import Design
from ssio_model.results.result import Result
from ssio_model.results.study import Study
from ssio_model.results.suffixes import PLOT_SUFFIXES
from ssio_model.results.swept_limits import varied
from ssio_model.results.views.elements import Column, Element, Facts, Grid, Note
from ssio_model.results.views.wording import LIMIT_DIGITS, aligned_figures, criterion_facts, figure, percent, sentence
from ssio_model.tables.formats.write import atomic_output, check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAILURES = ((SingularDesignError, "singular"), (InfeasibleError, "infeasible"), (NoDesignError, "not_found"))
_NUMBERS = ("value", "bound", "efficiency", "runs", "used", "next_step")
_COST_NUMBERS = ("cost", "cost_bound")
_USED_DIGITS = 6
_DOTS_PER_INCH = 150


def sweep(study: Study, name: str, values: Iterable[float], settings: Settings) -> "Sweep":
    side, studies = varied(study, name, values)
    clock = Clock()
    with clock.catching_interrupts():
        outcomes = solve_series([point.problem for point in studies.values()], settings)
    points = {
        limit: outcome if isinstance(outcome, SsioError) else Design(point, outcome, settings)
        for (limit, point), outcome in zip(studies.items(), outcomes, strict=True)
    }
    return Sweep(study, name, side, points, clock.interrupted)


class Sweep(Result):
    """The best design found at each value of one limit. `Model.sweep` returns one; don't build it yourself.

    Attributes:
        table: a DataFrame with one row for each limit.
        designs: by the limit, in rising order, the `Design` at each that has one.
        failures: by the limit, why each of the others has none.
        best: the design with the lowest value, or None.
        warnings: sentences about anything that was assumed, or that you should check.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2, criterion="A")
        >>> model.sweep("select", [2, 4]).table["value"].round(3).tolist()
        [1.0, 0.5]
    """

    def __init__(
        self, study: Study, name: str, side: str, points: Mapping[float, Design | SsioError], interrupted: bool = False
    ) -> None:
        self._interrupted = interrupted
        self._study = study
        self._name = name
        self._side = side
        self._points = points
        self._cost = study.problem.minimised
        self.designs = {limit: point for limit, point in points.items() if isinstance(point, Design)}
        self.failures = {limit: sentence(str(point)) for limit, point in points.items() if limit not in self.designs}
        self.best = min(self.designs.values(), key=lambda design: design.value, default=None)
        warnings = (warning for design in self.designs.values() for warning in design.warnings)
        self.warnings = tuple(dict.fromkeys((*study.warnings, *warnings)))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each limit, indexed by it in rising order.

        `status` is "optimal", "feasible", or why there is no design: "infeasible", "singular", "not_found" or
        "refused", with the message in `reason`. `value`, `bound` and `efficiency` are as in `Design`. `runs` counts
        the runs, and `used` is what they use of the budget. `next_step` is the value's relative change from this
        design to the next: -0.05 is 5% better. Under `minimise` there are also `cost` and `cost_bound`, and then
        `status` and `next_step` speak of the cost.
        """
        return (
            pd.DataFrame(self._lines())
            .set_index("limit")
            .astype(dict.fromkeys(self._numbers, float) | {"runs": "Int64"})
        )

    def plot(self) -> "Figure":
        """Draw the value and the bound against the limit, and return the matplotlib figure.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.sweep("select", [2, 4]).plot().savefig("sweep.png")
        """
        from ssio_model.results.plots.sweep_curve import plot_sweep

        if self._cost:
            costs = self.table[["cost", "cost_bound"]].set_axis(["value", "bound"], axis="columns")
            return plot_sweep(costs, self._heading(), self._cost.name)
        return plot_sweep(self.table, self._heading(), self._study.criterion_text)

    def save_plot(self, path: str | PathLike[str]) -> None:
        """Write the figure that `plot` draws.

        Args:
            path: ends in .png, .svg or .pdf. A file there is replaced, unless the model reads it.

        Raises:
            ModelError: the file can't be written. What was there is left whole.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [-1, 0, 1]}, formula="dose", select=2)
            >>> model.sweep("select", [2, 4]).save_plot("sweep.svg")
        """
        check_output(Path(path), self._study.inputs, PLOT_SUFFIXES)
        with atomic_output(Path(path)) as temporary:
            self.plot().savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)

    @property
    def _numbers(self) -> tuple[str, ...]:
        return (*_COST_NUMBERS, *_NUMBERS) if self._cost else _NUMBERS

    @property
    def _aim(self) -> str:
        """The name of what is minimised."""
        return self._cost.name if self._cost else self._study.criterion_name

    def _heading(self) -> str:
        return self._name if self._side == "equals" else f"{self._name}, {self._side.replace('_', ' ')}"

    def _lines(self) -> list[dict[str, Any]]:
        following = dict(zip(self.designs, list(self.designs.values())[1:], strict=False))
        lines = []
        for limit, point in self._points.items():
            line: dict[str, Any] = {"limit": limit, "status": _status(point), **dict.fromkeys(self._numbers)}
            if isinstance(point, Design):
                line |= {"value": point.value, "bound": point.bound, "efficiency": point.efficiency}
                line |= {"runs": len(point.runs), "used": _used(point, self._name)}
                if point.objective:
                    line |= {"cost": point.objective["value"], "cost_bound": point.objective["bound"]}
                if limit in following and _minimised(point):
                    line["next_step"] = (_minimised(following[limit]) - _minimised(point)) / abs(_minimised(point))
            lines.append({**line, "reason": self.failures.get(limit)})
        return lines

    def _fields(self) -> dict[str, Any]:
        return {
            "criterion": self._study.criterion_name,
            "name": self._name,
            "side": self._side,
            **({"minimise": self._cost.name} if self._cost else {}),
            "points": self._lines(),
            "interrupted": self._interrupted,
            "warnings": self.warnings,
        }

    def _view(self) -> list[Element]:
        table = self.table
        columns = [
            Column(self._heading(), [figure(limit, LIMIT_DIGITS) for limit in table.index]),
            Column("status", [status.replace("_", " ") for status in table["status"]], numeric=False),
            Column(self._study.criterion_name, aligned_figures(table["value"].tolist())),
            Column("efficiency", [percent(efficiency) for efficiency in table["efficiency"]]),
            Column("runs", ["-" if pd.isna(runs) else str(runs) for runs in table["runs"]]),
            Column("next step", ["-" if pd.isna(step) else f"{step:+z.1%}" for step in table["next_step"]]),
        ]
        if self._cost:
            del columns[3]  # the criterion's efficiency would be taken for the cost's
            columns.insert(2, Column(self._cost.name, aligned_figures(table["cost"].tolist(), _USED_DIGITS)))
            columns.insert(3, Column("bound", aligned_figures(table["cost_bound"].tolist(), _USED_DIGITS)))
        if table["used"].notna().any():
            columns.insert(-1, Column("used", aligned_figures(table["used"].tolist(), _USED_DIGITS)))
        footnote = f"The next step is the change in {self._aim} from that design to the one below it."
        elements: list[Element] = [Note(self._verdict(), "lead"), Grid(columns, [footnote])]
        if self.failures:
            elements.append(
                Facts([(f"At {figure(limit, LIMIT_DIGITS)}", reason) for limit, reason in self.failures.items()])
            )
        return [*elements, Facts(criterion_facts(self._study))]

    def _verdict(self) -> str:
        opening = "Interrupted. " if self._interrupted else ""
        criterion = self._aim
        if not self.designs:
            return f"None of these values of {self._name} gave a design."
        first = min(self.designs)
        last = max(self.designs)
        start = figure(_minimised(self.designs[first]))
        end = figure(_minimised(self.designs[last]))
        if first == last:
            return f"{opening}With {self._name} at {figure(first, LIMIT_DIGITS)}, {criterion} is {start}."
        change = f"stays at {start}" if start == end else f"goes from {start} to {end}"
        span = f"from {figure(first, LIMIT_DIGITS)} to {figure(last, LIMIT_DIGITS)}"
        return f"{opening}As {self._name} goes {span}, {criterion} {change}."


def _used(design: Design, name: str) -> float | None:
    """Of a budget that holds at each level, the most that any level uses."""
    own = (fields["used"] for label, fields in design.budgets.items() if label == name or label.startswith(f"{name}["))
    return max(own, default=None)


def _minimised(design: Design) -> float:
    return float(design.objective["value"]) if design.objective else design.value


def _status(point: Design | SsioError) -> str:
    if isinstance(point, Design):
        return point.status
    return next((status for kind, status in _FAILURES if isinstance(point, kind)), "refused")
