"""The algebraic model as a file that other solvers read."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from pyomo.repn.plugins.gams_writer import ProblemWriter_gams
from pyomo.repn.plugins.nl_writer import NLWriter

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.minlp.algebraic_model import to_pyomo
from ssio_model.problem import Problem

SUFFIXES = (".nl", ".gms")
_LONGEST_NAME = 50  # GAMS allows 63


def write(problem: Problem, ids: Sequence[Any], path: str | Path, experiment_ids: Sequence[Any] | None = None) -> None:
    """The suffix of `path` chooses the format."""
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise ModelError(f"Can't export to {path.name!r}: the name must end in {listed(SUFFIXES, last=' or ')}.")
    model = to_pyomo(problem, ids, experiment_ids)
    text = io.StringIO()
    (_write_nl if path.suffix.lower() == ".nl" else _write_gams)(model, text)
    path.write_text(text.getvalue(), encoding="ascii", newline="\n")


class _Names:
    """Names of letters, digits and underscores only, so that no id can end a comment or start a statement."""

    def __init__(self) -> None:
        self._given: dict[int, str] = {}
        self._taken: set[str] = set()

    def __call__(self, component: Any) -> str:
        if id(component) not in self._given:
            name = re.sub(r"[^A-Za-z0-9]+", "_", component.name).strip("_")[:_LONGEST_NAME]
            if name.lower() in self._taken:  # GAMS ignores case
                name = f"{name}__{len(self._taken)}"
            self._taken.add(name.lower())
            self._given[id(component)] = name
        return self._given[id(component)]


def _write_gams(model: Any, stream: TextIO) -> None:
    ProblemWriter_gams()(model, stream, lambda _: True, {"labeler": _Names()})


def _write_nl(model: Any, stream: TextIO) -> None:
    """The format has no names, so each variable's stands in a comment beside its bounds."""
    plain = io.StringIO()
    names = _Names()
    written = NLWriter().write(model, plain, linear_presolve=False, scale_model=False)
    lines = plain.getvalue().splitlines()
    first = next(number for number, line in enumerate(lines) if line.split()[0] == "b") + 1
    for number, variable in enumerate(written.variables, first):
        lines[number] += f"\t# {names(variable)}"
    stream.write("\n".join(lines) + "\n")
