"""From the size, budgets, quotas, spacing and rules to the linear system."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ssio_constraints.arrays import Floats
from ssio_constraints.assemble import assemble
from ssio_constraints.base import Candidates, Constraint, Id, Row
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.rules import Exclude, Include
from ssio_constraints.system import SPACING, LinearSystem
from ssio_constraints.wording import figure
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.included_points import IncludedPoint
from ssio_model.model.fault_list import Faults
from ssio_model.model.restrictions.by_blocks import in_columns
from ssio_model.model.restrictions.candidates_view import CandidatesView
from ssio_model.model.restrictions.spacing import Spacing
from ssio_model.model.restrictions.where import Where
from ssio_model.model.schema.sections import IncludedRun
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.text import plain, quoted


@dataclass(frozen=True)
class LinearConstraints:
    system: LinearSystem
    cost_texts: dict[int, str]  # by row of the system
    costs: dict[int, Expr]
    columns: tuple[str, ...]  # all that the constraints read
    names: frozenset[str]  # those that their expressions read


@dataclass(frozen=True)
class _Included(Constraint):
    """`include`, with the number of times and the points that only a model file can give."""

    runs: Sequence[IncludedRun]
    points: Mapping[int, IncludedPoint]

    kind = "include"
    name = "include"

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        asked: dict[int, IncludedPoint] = {}
        for place, run in enumerate(self.runs):
            point = self.points.get(place) or IncludedPoint(candidates.position(run.run), run.times, str(run.run))
            if point.row not in asked or point.times >= asked[point.row].times:
                asked[point.row] = point
        return (Row({point.row: 1}, at_least=point.times, part=point.name) for point in asked.values())

    @property
    def ids(self) -> list[Id]:
        return [run.run for run in self.runs if run.point is None]


def read_constraints(
    spec: Spec,
    own: Sequence[Constraint],
    experiments: Experiments,
    where: Where,
    faults: Faults,
    points: Mapping[int, IncludedPoint],
) -> LinearConstraints | None:
    """None if a constraint is at fault."""
    cells = where.cells
    candidates = CandidatesView(experiments, where)
    repeats = experiments.repeats.copy()
    for row in range(cells.own_rows, len(cells.table)):  # these are no candidates, so they are run only as asked
        asked = [point.times for point in points.values() if point.row == row]
        repeats[experiments.owners[row]] = max(asked, default=0)
    repeats[experiments.owners[~where.allowed]] = 0
    constraints = [
        *_declared(in_columns(spec), points, repeats[experiments.owners]),
        *((f"{each.kind} {quoted(each.name)}", each) for each in own),
    ]
    size = spec.select.limits if spec.select else (0, math.inf)
    try:
        system, texts = assemble([each for _, each in constraints], candidates, size, repeats, experiments.members)
    except ModelError as first:
        _note_every_fault(constraints, candidates, faults)
        faults.add(str(first))
        return None
    _require_enough_repeats(system)
    costs = {row: candidates.expression(text) for row, text in texts.items()}
    written = {row: text for row, text in texts.items() if system.labels[row].kind not in ("quota", SPACING)}
    for row in system.rows_of_kind("budget").tolist():
        if (budget := spec.budgets.get(system.labels[row].name)) and budget.by and budget.cost:
            written[row] = budget.cost if isinstance(budget.cost, str) else f"{figure(budget.cost)} a run"
    return LinearConstraints(system, written, costs, (*candidates.columns,), frozenset(candidates.names))


def _require_enough_repeats(system: LinearSystem) -> None:
    for row, label in enumerate(system.labels):
        if label.kind == "include" and system.low[row] > 1:
            most = system.most[system.matrix.indices[system.matrix.indptr[row]]]
            if 0 < most < system.low[row]:
                raise InfeasibleError(
                    f"`include` asks for {system.low[row]:.0f} runs of {quoted(label.part)}, but `repeats` allows "
                    f"{most:.0f}.",
                    ["include", "repeats"],
                )


def repeated_id_warnings(spec: Spec, experiments: Experiments) -> Iterator[str]:
    """Listing a row twice looks like a way to say "twice", but these lists are sets."""
    for id in _repeated(_Included(spec.include, {}).ids, experiments):
        yield (
            f"`include` lists the row {quoted(id)} more than once, and the entries don't add up. To ask for more "
            "runs of it, allow `repeats` and write {run: its id, times: 2}."
        )
    for number, rule in enumerate(spec.rules, start=1):
        for id in _repeated(rule.at_most_one_of or (), experiments):
            yield (
                f"rules, item {number}: `at_most_one_of` lists the row {quoted(id)} more than once, and it counts "
                "once. To limit the runs of one row, use `repeats`."
            )


def _repeated(ids: Sequence[Id], experiments: Experiments) -> list[Id]:
    """One id for each row that is named more than once, in whatever spellings."""
    spellings = defaultdict(list)
    for id in ids:
        spellings[experiments.position(id)].append(id)
    return [same_row[0] for same_row in spellings.values() if len(same_row) > 1]


def _declared(spec: Spec, points: Mapping[int, IncludedPoint], repeats: Floats) -> Iterator[tuple[str, Constraint]]:
    for name, budget in spec.budgets.items():
        keys = {key: value for key, value in budget if key != "change"}
        keys["setup"] = [dict(setup) for setup in budget.setup]
        yield f"budgets.{plain(name)}", Budget(name, **keys)
    for name, quota in spec.quotas.items():
        yield f"quotas.{plain(name)}", Quota(name, **dict(quota))
    for column, spacing in spec.spacing.items():
        yield f"spacing.{plain(column)}", Spacing(column, spacing.at_least, spacing.within, repeats)
    if spec.include:
        yield "include", _Included(spec.include, points)
    if spec.exclude:
        yield "exclude", Exclude(spec.exclude)
    for number, rule in enumerate(spec.rules, start=1):
        yield f"rules, item {number}", rule.constraint()


def _note_every_fault(
    constraints: Sequence[tuple[str, Constraint]], candidates: CandidatesView, faults: Faults
) -> None:
    for key, constraint in constraints:
        if isinstance(constraint, _Included | Include | Exclude):
            for id in constraint.ids[: Faults.SHOWN]:
                with faults.under(key):
                    candidates.position(id)
        with faults.under(key):
            list(constraint.rows(candidates))
