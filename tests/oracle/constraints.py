"""Which designs a model allows. Each constraint gives a flag for every design in a stack."""

import numpy as np

from oracle.designs import LAYOUT_RULES, candidates, filled_levels, groups, most_repeats, settings
from oracle.vocabulary import evaluated, within


def together(column):
    """(designs, runs, runs): whether two runs have the same value."""
    return column[:, :, None] == column[:, None, :]


def counts(keys, designs):
    """(designs, rows): how often each row is run."""
    return (designs["row"][..., None] == np.arange(len(candidates(keys)))).sum(axis=1)


def size(keys, designs):
    return counts(keys, designs)[:, [rows[0]["row"] for rows in groups(keys)]].sum(axis=1)


def spent(keys, designs, name):
    if name == "select":
        return size(keys, designs)
    budget = keys["budgets"][name]
    total = evaluated(budget["cost"], designs).sum(axis=1)
    if setup := budget.get("setup"):
        column = keys.get("blocks", {}).get(setup["by"], {}).get("by", setup["by"])
        total = total + setup["cost"] * (1 / together(designs[column]).sum(axis=2)).sum(axis=1).round()
    return total


def select(keys, designs):
    yield within(size(keys, designs), keys["select"])


def repeats(keys, designs):
    yield counts(keys, designs).max(axis=1) <= most_repeats(keys)


def budgets(keys, designs):
    for name, budget in keys.get("budgets", {}).items():
        yield within(spent(keys, designs, name), budget)


def quotas(keys, designs):
    for quota in keys.get("quotas", {}).values():
        for level in {row[quota["by"]] for row in candidates(keys)}:
            yield within((designs[quota["by"]] == level).sum(axis=1), quota)


def rules(keys, designs):
    is_run = counts(keys, designs) > 0
    yield is_run[:, keys.get("include", [])].all(axis=1)
    yield ~is_run[:, keys.get("exclude", [])].any(axis=1)
    for rule in keys.get("rules", []):
        if "if" in rule:
            yield ~is_run[:, rule["if"]] | is_run[:, rule["then"]].all(axis=1)
        else:
            yield is_run[:, rule["at_most_one_of"]].sum(axis=1) <= 1


def holds(keys, designs):
    for name, level in filled_levels(keys).items():
        for column in level.get("hold", []):
            yield (together(designs[name]) <= together(designs[column])).all(axis=(1, 2))


CONSTRAINTS = [select, repeats, budgets, quotas, rules, holds]


def allowed(keys, designs):
    return np.all([flags for constraint in CONSTRAINTS for flags in constraint(keys, designs)], axis=0)


def faults(keys, design):
    """What is wrong with one design from elsewhere, including what `every_design` gets right by construction."""
    found = [constraint.__name__ for constraint in CONSTRAINTS if not all(map(all, constraint(keys, design)))]
    rows = design["row"][0]
    for place, row in enumerate(rows):
        cells = [(name, design[name][0, place]) for name in (*keys.get("impute", {}), *keys.get("factors", {}))]
        if not any(all(run[name] == cell for name, cell in cells) for run in settings(keys, candidates(keys)[row])):
            found.append("cells")
    labels = {name: design[name][0] for name in filled_levels(keys)}
    for own in labels.values() or [0 * rows]:
        for block in (rows[own == label] for label in set(own)):
            if any(len({(block == row["row"]).sum() for row in group}) > 1 for group in groups(keys)):
                found.append("group")
    leads = np.isin(rows, [group[0]["row"] for group in groups(keys)])
    layout = {name: own[leads] for name, own in labels.items()}
    return found + [rule.__name__ for rule in LAYOUT_RULES if not rule(keys, layout)]
