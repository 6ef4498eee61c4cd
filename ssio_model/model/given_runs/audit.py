"""A given design's totals, and the limits that they break."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import BLOCKS, ROUNDING, SETUP, SIZE_ROW, SPACING, Label, LinearSystem
from ssio_constraints.wording import listed
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.fault_list import counted
from ssio_model.problem.slots import BlockLimit
from ssio_model.space.recheck import cell_budget_room
from ssio_model.tables.text import plain, quoted

_LONGEST_LABEL = 200  # characters; a rule's name lists its rows
_MOST_CROWDED = 3  # A schedule that breaks the spacing does so in every subject.


@dataclass(frozen=True)
class Audit:
    used: Floats  # (rows of the system,), NaN where it can't be told
    extras: Floats | None  # the set-ups' switches and the numbers of blocks, else 0; None where they can't be told
    broken: tuple[str, ...]
    unchecked: tuple[str, ...]


def audit(
    system: LinearSystem,
    experiments: Experiments,
    rows: Ints,
    costs: Mapping[int, Floats | None],
    on_free_cells: Collection[int],
    counters: Mapping[int, int],
    in_blocks: Mapping[BlockLimit, tuple[Floats, Flags]],
) -> Audit:
    """`rows` is each run's candidate row or -1, and `costs` each run's cost for the system's rows that have one.

    The costs of the rows `on_free_cells` read a free cell. `counters` has the numbers of blocks and changes.
    `in_blocks` has each block's total under a limit, and whether it is outside that.
    """
    by_row = np.bincount(rows[rows >= 0], minlength=len(experiments.owners))
    by_member = np.where(experiments.members >= 0, by_row[experiments.members], by_row[experiments.members[:, :1]])
    counts = by_member.max(axis=1).astype(float)
    extras = _switches(system, counts)
    extras[list(counters)] = list(counters.values())
    used, room = _totals(system, experiments, rows, counts, extras, costs, on_free_cells)
    # The blocks have their own check.
    is_checked = np.array([label.kind != BLOCKS and label != Label("select", BLOCKS) for label in system.labels])
    outside = is_checked & ((used < system.low - room) | (used > system.high + room))
    outside[[limit.row for limit in in_blocks]] = False  # These are only sums over the blocks.
    misses = [(system.labels[row], system.low[row], system.high[row], used[row]) for row in np.flatnonzero(outside)]
    for limit, (totals, is_outside) in in_blocks.items():
        label, blocks = system.labels[limit.row], np.flatnonzero(is_outside).tolist()
        misses += [(label.in_block(block), limit.low, limit.high, totals[block]) for block in blocks]
    broken = [*_miscounted(experiments, counts, by_member.min(axis=1)), *_all_outside(misses)]
    untold = list(dict.fromkeys(system.labels[row] for row in np.flatnonzero(is_checked & np.isnan(used))))
    if (rows >= 0).all():
        switched = {system.labels[row] for row in np.flatnonzero(_reads_extras(system))}
        broken += [_unmet(label) for label in untold if label in switched and not _can_hold(system, label, counts)]
        untold = [label for label in untold if label not in switched]
    cause = "some runs are not among the candidates" if (rows < 0).any() else "the runs lack a column that it reads"
    unchecked = (f"{_subject(replace(label, part=''))} can't be checked, since {cause}." for label in untold)
    return Audit(
        used, extras if (rows >= 0).all() else None, tuple(dict.fromkeys(broken)), tuple(dict.fromkeys(unchecked))
    )


def _switches(system: LinearSystem, counts: Floats) -> Floats:
    extras = np.zeros(system.extras)
    runs = system.matrix @ np.append(counts, extras)
    for switch in system.setups:
        extras[switch.extra] = runs[switch.row] > 0
    return extras


def _totals(
    system: LinearSystem,
    experiments: Experiments,
    rows: Ints,
    counts: Floats,
    extras: Floats,
    costs: Mapping[int, Floats | None],
    on_free_cells: Collection[int],
) -> tuple[Floats, Floats]:
    """Each row's total, and how far it may miss its limit."""
    values = np.concatenate([counts, extras])
    used = system.matrix @ values
    room = ROUNDING * (abs(system.matrix) @ values)
    used[_reads_extras(system) | (rows < 0).any()] = np.nan
    if experiments.group_column is None:
        used[SIZE_ROW] = len(rows)
    told = extras.copy()
    if (rows < 0).any():
        told[[switch.extra for switch in system.setups]] = np.nan
    setups = system.used_by_extras(told)
    for row, cost in costs.items():
        used[row] = np.nan if cost is None else cost.sum() + setups[row]
        if cost is not None and row in on_free_cells:
            room[row] = cell_budget_room(system, row, cost, setups[row])
        elif cost is not None:
            room[row] = ROUNDING * (np.abs(cost).sum() + abs(setups[row]))
    used[system.rows_of_kind(SETUP)] = 0  # these only define the switches
    return used, room


def _reads_extras(system: LinearSystem) -> Flags:
    """Those of a rule, that is: the runs decide a set-up's, and the numbers of blocks."""
    others = np.setdiff1d(np.arange(system.extras), [one.extra for one in system.charged_extras])
    return np.asarray(np.diff(system.matrix[:, system.experiments + others].indptr) > 0)


def _can_hold(system: LinearSystem, label: Label, counts: Floats) -> bool:
    """Whether any values of the extra variables meet this constraint's rows."""
    from ssio_constraints.feasibility import find_point

    own = np.array([other == label for other in system.labels])
    alone = replace(
        system,
        low=np.where(own, system.low, -np.inf),
        high=np.where(own, system.high, np.inf),
        least=np.concatenate([counts, system.least[system.experiments :]]),
        most=np.concatenate([counts, system.most[system.experiments :]]),
    )
    return find_point(alone).values is not None


def _miscounted(experiments: Experiments, counts: Floats, fewest: Ints) -> Iterator[str]:
    noun = "row" if experiments.group_column is None else "group"
    if len(partial := np.flatnonzero(fewest < counts).tolist()):
        yield f"Groups are run as a whole, but these are run in part: {listed(experiments.names[k] for k in partial)}."
    for position in np.flatnonzero(counts > experiments.repeats).tolist():
        yield (
            f"The {noun} {quoted(experiments.names[position])} is run {counted(int(counts[position]), 'time')}, but "
            f"`repeats` allows {experiments.repeats[position]:.0f}."
        )


def _all_outside(misses: list[tuple[Label, float, float, float]]) -> Iterator[str]:
    crowded = 0
    for label, low, high, used in misses:
        crowded += label.kind == SPACING
        if label.kind != SPACING or crowded <= _MOST_CROWDED:
            yield _outside(label, low, high, used)
    if crowded > _MOST_CROWDED:
        yield f"The spacing is broken in {counted(crowded - _MOST_CROWDED, 'more place')}."


def _outside(label: Label, low: float, high: float, used: float) -> str:
    if label.kind == "include" and low > 1:
        return f"`include` asks for {low:.0f} runs of {quoted(label.part)}, but the design has {used:.0f}."
    if label.kind in ("include", "exclude", "rule"):
        return _unmet(label)
    if label.kind == SPACING:
        return f"{_subject(replace(label, part=''))} is broken by {used:.0f} runs, at {plain(label.part)}."
    if low == high:
        limit = f"exactly {low:.12g}"
    elif used < low:
        limit = f"at least {low:.12g}"
    else:
        limit = f"at most {high:.12g}"
    return f"{_subject(label)} comes to {used:.12g}, but must be {limit}."


def _unmet(label: Label) -> str:
    if label.kind == "include":
        return f"The row {quoted(label.part)} is under `include`, but is not run."
    if label.kind == "exclude":
        row = f"The row {quoted(label.part)}" if label.part else "A row"
        return f"{row} is under `exclude`, but is run."
    return f"{_subject(replace(label, part=''))} is broken."


def _subject(label: Label) -> str:
    if label.kind in ("select", "include", "exclude"):
        return f"`{label.kind}`"
    return f"The {plain(label.kind)} {quoted(label, _LONGEST_LABEL)}"
