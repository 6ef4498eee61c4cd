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


def changes(column):
    """(designs, runs): how often it has changed by each run."""
    return (column != np.hstack([column[:, :1], column[:, :-1]])).cumsum(axis=1)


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
    return total + sum(cost * changes(designs[column])[:, -1] for column, cost in budget.get("change", {}).items())


def by_level(designs, costs, by):
    """(designs, runs): the total of each run's level."""
    shares = np.all([together(designs[column]) for column in np.atleast_1d(by)], axis=0)
    return (shares * costs[:, None]).sum(axis=2)


def select(keys, designs):
    yield within(size(keys, designs), keys["select"])


def repeats(keys, designs):
    yield counts(keys, designs).max(axis=1) <= most_repeats(keys)


def budgets(keys, designs):
    for name, budget in keys.get("budgets", {}).items():
        if "by" in budget:  # These have only an upper limit, which a level with no run meets.
            yield within(by_level(designs, evaluated(budget["cost"], designs), budget["by"]), budget).all(axis=1)
        else:
            yield within(spent(keys, designs, name), budget)


def quotas(keys, designs):
    for quota in keys.get("quotas", {}).values():
        if isinstance(quota["by"], list):
            yield within(by_level(designs, evaluated(1, designs), quota["by"]), quota).all(axis=1)
            continue
        for level in {run[quota["by"]] for row in candidates(keys) for run in settings(keys | {"where": []}, row)}:
            yield within((designs[quota["by"]] == level).sum(axis=1), quota)


def spacing(keys, designs):
    for column, limit in keys.get("spacing", {}).items():
        level = keys.get("blocks", {}).get(limit["within"], {}).get("by", limit["within"])
        is_near = np.abs(designs[column][:, :, None] - designs[column][:, None]) < limit["at_least"] - 1e-9
        yield ((is_near & together(designs[level])).sum(axis=2) == 1).all(axis=1)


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
    for name, level in keys.get("blocks", {}).items():
        for column in level.get("hold", []):
            yield (together(designs[level.get("by", name)]) <= together(designs[column])).all(axis=(1, 2))


def schedules(keys, designs):
    for name, level in filled_levels(keys).items():
        if "schedules" in level:
            each = zip(designs["row"], designs["x"], designs[name], strict=True)
            found = (
                {tuple(sorted(zip(rows[own == block], x[own == block], strict=True))) for block in set(own)}
                for rows, x, own in each
            )
            yield np.array([len(one) <= level["schedules"] for one in found])


CONSTRAINTS = [select, repeats, budgets, quotas, spacing, rules, holds, schedules]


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
