"""Every design of a small model. A stack of designs with equally many runs is a dict of (designs, runs) arrays."""

import itertools
import json
from collections import defaultdict
from functools import cache

import numpy as np

from oracle.layouts import arrangements, crosses_evenly, is_crossed, is_nested
from oracle.vocabulary import evaluated, limits, within

MOST_DESIGNS = 12_000  # before the constraints


class TooManyDesignsError(Exception):
    pass


def levels_of(values):
    if "one_of" in values:
        return values["one_of"]
    low, high = values["between"]
    return np.arange(low, high + 1e-9, values["step"]).tolist()


def free_cells(keys):
    """A factor with a range is a free cell in every row."""
    return keys.get("impute", {}) | {name: own for name, own in keys.get("factors", {}).items() if "between" in own}


def candidates(keys):
    """The rows, each with its position as `row`. A blank is NaN."""
    rows = keys.get("experiments")
    if rows is None:
        grid = itertools.product(
            *([None] if name in free_cells(keys) else own for name, own in keys["factors"].items())
        )
        rows = [dict(zip(keys["factors"], point, strict=True)) for point in grid]
    return [
        {name: np.nan if cell is None else cell for name, cell in row.items()} | {"row": i}
        for i, row in enumerate(rows)
    ]


def fillings(row, blanks):
    """The row with its blanks in these columns filled in every way."""
    names = [name for name in blanks if not isinstance(row[name], str) and np.isnan(row[name])]
    every = itertools.product(*(levels_of(blanks[name]) for name in names))
    return [row | dict(zip(names, cells, strict=True)) for cells in every]


def settings(keys, row):
    """The runs that can be made of a row."""
    filled = fillings(row, free_cells(keys))
    return [run for run in filled if all(evaluated(condition, run) for condition in keys.get("where", []))]


def groups(keys):
    """The rows that are selected together."""
    found = defaultdict(list)
    for row in candidates(keys):
        found[row[keys.get("group", "row")]].append(row)
    return list(found.values())


def most_repeats(keys):
    repeats = keys.get("repeats", "unlimited" if "factors" in keys else 1)
    return np.inf if repeats == "unlimited" else repeats


def filled_levels(keys):
    return {name: level for name, level in keys.get("blocks", {}).items() if not {"by", "reset"} & {*level}}


def is_ordered(keys):
    parts = [*keys.get("blocks", {}).values(), *keys.get("budgets", {}).values()]
    is_serial = "order" in keys.get("correlation", {}).get("along", {})
    return is_serial or any("reset" in part or "change" in part for part in parts)


@cache
def partitions(count):
    """Each way to put this many things in blocks, with the blocks numbered as they first appear."""
    found = [[0]]
    for _ in range(count - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return [np.array(labels) for labels in found]


def is_sized(keys, layout):
    def fits(level, sizes):
        has_sizes = sorted(level.get("sizes", sizes)) == sorted(sizes)
        return has_sizes and within(len(sizes), level.get("count")) and within(sizes, level.get("size")).all()

    return all(fits(keys["blocks"][name], np.unique(own, return_counts=True)[1]) for name, own in layout.items())


def is_in_turn(keys, layout):
    return not is_ordered(keys) or all((np.diff(own) >= 0).all() for own in layout.values())


LAYOUT_RULES = [is_sized, is_nested, is_in_turn, crosses_evenly]


def layouts(keys, count):
    """Each way to label this many selected rows or groups, as {level: labels}."""
    found = [{}]
    for name in filled_levels(keys):
        own = [labels for labels in partitions(count) if is_sized(keys, {name: labels})]
        found = [layout | {name: labels} for layout in found for labels in own]
    return [layout for layout in found if all(rule(keys, layout) for rule in LAYOUT_RULES)]


def shapes(keys):
    levels = filled_levels(keys).items()
    return json.dumps(
        {name: {key: own[key] for key in ("count", "size", "crosses") if key in own} for name, own in levels}
    )


@cache
def crossed_layout(blocks, count):
    """The first that there is, since the others only list the runs in another order. `blocks` are in JSON."""
    keys, layout = {"blocks": json.loads(blocks)}, {}
    for name in filled_levels(keys):
        ways = (layout | {name: labels} for labels in partitions(count))
        if not (layout := next((way for way in ways if all(rule(keys, way) for rule in LAYOUT_RULES)), None)):
            return []
    return [layout]


def selections(origins, count, repeats):
    """Sorted lists of units, of which at most `repeats` have one origin."""
    found = [()]
    for _ in range(count):
        found = [
            (*chosen, unit)
            for chosen in found
            for unit in range(chosen[-1] if chosen else 0, len(origins))
            if len(chosen) < repeats or origins[chosen[-repeats]] != origins[unit]
        ]
        if len(found) > MOST_DESIGNS:
            raise TooManyDesignsError
    return found


def stacked(runs):
    """One design, from a list of runs."""
    return {name: np.array([[run[name] for run in runs]]) for name in runs[0]}


def taken(designs, which):
    return {name: column[which] for name, column in designs.items()}


def every_design(keys):
    """Stacks that hold every design at least once, and some that break a constraint."""
    runs, units, origins = [], [], []
    for origin, rows in enumerate(groups(keys)):
        for unit in itertools.product(*(settings(keys, row) for row in rows)):
            units.append(range(len(runs), len(runs) + len(unit)))
            runs += unit
            origins.append(origin)
    low, high = limits(keys["select"])
    picks, labels, total = defaultdict(list), defaultdict(list), 0
    for count in range(max(low, 1), high + 1):
        ways = crossed_layout(shapes(keys), count) if is_crossed(keys) else layouts(keys, count)
        chosen = selections(origins, count, most_repeats(keys)) if ways else []
        if is_crossed(keys):
            every = (sequence for selection in chosen for sequence in arrangements(selection))
            chosen = [*itertools.islice(every, MOST_DESIGNS + 1)]
        elif is_ordered(keys) and len(chosen) * len(ways) <= MOST_DESIGNS // count**2:
            chosen = sorted({sequence for selection in chosen for sequence in itertools.permutations(selection)})
        elif is_ordered(keys):
            raise TooManyDesignsError
        if (total := total + len(ways) * len(chosen)) > MOST_DESIGNS:
            raise TooManyDesignsError
        table = np.array([[*way.values()] for way in ways], dtype=int).reshape(
            len(ways), len(filled_levels(keys)), count
        )
        for selection in chosen:
            own = [run for unit in selection for run in units[unit]]
            picks[len(own)].append(np.tile(own, (len(ways), 1)))
            labels[len(own)].append(table.repeat([len(units[unit]) for unit in selection], axis=2))
    for size in picks:
        blocks = zip(filled_levels(keys), np.concatenate(labels[size]).swapaxes(0, 1), strict=True)
        yield taken(taken(stacked(runs), 0), np.concatenate(picks[size])) | dict(blocks)
