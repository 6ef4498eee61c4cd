"""Given units, and levels of blocks that cross."""

import itertools
from collections import Counter


def is_crossed(keys):
    return any("crosses" in level for level in keys.get("blocks", {}).values())


def around(keys, name):
    """The filled levels that this one lies within. To cross a level is to cross those within it too."""
    names = [one for one, level in keys["blocks"].items() if not {"by", "reset"} & {*level}]
    crossed = {*keys["blocks"][name].get("crosses", [])}
    return [one for one in names[: names.index(name)] if not crossed & {one, *around(keys, one)}]


def is_nested(keys, layout):
    return all(
        len({*zip(layout[outer], own, strict=True)}) == len({*own})
        for name, own in layout.items()
        for outer in around(keys, name)
    )


def crosses_evenly(keys, layout):
    """Within the blocks around it, a block meets every combination of the earlier levels' blocks equally often."""
    for depth, (name, own) in enumerate(layout.items()):
        if "crosses" in keys["blocks"][name]:
            cells = [*zip(*[*layout.values()][:depth], strict=True)]
            outer = [tuple(layout[one][run] for one in around(keys, name)) for run in range(len(own))]
            meetings = Counter(zip(own, cells, strict=True))
            pairs = itertools.product(range(len(own)), repeat=2)
            if len({meetings[own[one], cells[other]] for one, other in pairs if outer[one] == outer[other]}) > 1:
                return False
    return True


def arrangements(selection):
    """Its orders that keep the first run first. Any slot of a crossed layout can be made its first by renumbering."""
    found = {selection[:1]}
    for unit in selection[1:]:
        found = {(*own[:place], unit, *own[place:]) for own in found for place in range(1, len(own) + 1)}
    return sorted(found)


def spelt_out(keys):
    """The same model with its defaults written down, and with the factors of given units as blank columns."""
    keys = dict(keys)
    if "experiments" in keys and (factors := keys.pop("factors", None)):
        keys["experiments"] = [row | dict.fromkeys(factors) for row in keys["experiments"]]
        domains = {name: {"one_of": own} if isinstance(own, list) else own for name, own in factors.items()}
        keys["impute"] = keys.get("impute", {}) | domains
        keys.setdefault("select", len(keys["experiments"]))
    if has_single_runs(keys):
        keys.setdefault("repeats", 1)
    return keys


def as_typed(keys):
    """The way back."""
    keys, rows = dict(keys), keys.get("experiments", [])
    domains = keys.pop("impute", {})
    factors = {name: own.get("one_of", own) for name, own in domains.items() if all(row[name] is None for row in rows)}
    if left := {name: own for name, own in domains.items() if name not in factors}:
        keys["impute"] = left
    if factors:
        keys |= {"factors": factors, "experiments": [{n: row[n] for n in row if n not in factors} for row in rows]}
        if keys["select"] == len(rows) and not {"budgets", "minimise", "group", "exclude"} & {*keys}:
            del keys["select"]
    if has_single_runs(keys) and keys.get("repeats") == 1:
        del keys["repeats"]
    return keys


def has_single_runs(keys):
    """With no nugget, unless the order or the blocks can keep two runs of a row apart."""
    own = keys.get("correlation", {"nugget": 1})
    is_apart = "order" in own.get("along", {}) or any(one in keys.get("blocks", {}) for one in own.get("within", []))
    return not own.get("nugget") and not is_apart
