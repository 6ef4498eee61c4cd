"""What was understood of a model, before any solve."""

import json
from collections import Counter
from collections.abc import Collection

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import SIZE_ROW, SPACING, LinearSystem
from ssio_constraints.wording import listed
from ssio_model.problem import Blanks
from ssio_model.problem.domains import Listed, Stepped
from ssio_model.results.result import JSON_VERSION
from ssio_model.results.statement import Statement
from ssio_model.results.study import Study
from ssio_model.results.summaries.checks import check_grids
from ssio_model.results.summaries.goals import targets_grid
from ssio_model.results.summaries.totals import MOST_SHOWN, is_always_shown, shown_rows
from ssio_model.results.views.coefficients import term_lines
from ssio_model.results.views.elements import Column, Element, Facts, Grid, Note
from ssio_model.results.views.terminal import TerminalView
from ssio_model.results.views.wording import (
    CELL_DIGITS,
    among,
    counted,
    criterion_facts,
    figure,
    limit_text,
    model_facts,
)

_CONTRASTS = {
    "sum": "sum: a level's coefficient is its difference from the mean of the levels",
    "orthogonal": "orthogonal: a level's column sets it against those before it, with mean 0 and mean square 1",
}
_SCALES = {"range": "each column to [-1, 1]", "standard": "each column to mean 0 and standard deviation 1"}
_MOST_TERMS_SHOWN = 60


def describe(study: Study) -> TerminalView:
    """For rich to print, or for `str`. The warnings are left to the caller."""
    return TerminalView(_view(study))


def as_json(study: Study) -> str:
    problem = study.problem
    fields = {
        "version": JSON_VERSION,
        "criterion": study.criterion_name,
        "candidates": _candidates(study),
        "terms": [f"{name}: " * bool(name) + term for name, fit in _fits(study) for term in fit.problem.term_names],
        "levels": dict(study.categories),
        "impute": _free_counts(study),
        "unknown": _cell_counts(problem.unknown),
        "completed": study.completed,
        "warnings": list(study.warnings),
    }
    return json.dumps(fields)


def _fits(study: Study) -> list[tuple[str, Study]]:
    return list(study.fits.items()) if study.has_terms else []


def _candidates(study: Study) -> int:
    return study.table.total if study.whole else int(study.problem.system.experiments)


def _free_counts(study: Study) -> dict[str, int]:
    return dict(study.whole.open_cells) if study.whole else _cell_counts(study.problem.free)


def _cell_counts(blanks: Blanks) -> dict[str, int]:
    return dict(zip(blanks.names, blanks.open.sum(axis=0).tolist(), strict=True))


def html(study: Study) -> str:
    from ssio_model.results.views.pages import fragment

    return fragment([*_view(study), *(Note(f"Warning: {warning}", "alert") for warning in study.warnings)])


def _view(study: Study) -> list[Element]:
    facts = Facts([*_term_facts(study), *criterion_facts(study), *_selection_facts(study)])
    grids = (_blanks_grid(study, ()), _constraints_grid(study), targets_grid(study), *check_grids(study))
    return [Note(_headline(study), "lead"), facts, *(grid for grid in grids if grid.length)]


def study_elements(study: Study, statement: Statement) -> list[Element]:
    """What a report opens with: the factors, the model and the constraints."""
    names = Column("factor", list(statement.factors), numeric=False)
    factors = Grid([names, Column("values", list(statement.factors.values()), numeric=False)])
    terms = [fact for fact in _term_facts(study) if fact[0] not in ("Terms", "Categorical")]
    if study.baselines:
        terms.append(("Baselines", ", ".join(f"{name}: {level}" for name, level in study.baselines.items())))
    limits = [("In each run", condition) for condition in statement.conditions]
    left_out = {"In each run", "Files", *(("Repeats", "Ruled out") if study.is_grid else ())}
    limits += [fact for fact in _selection_facts(study) if fact[0] not in left_out]
    facts = Facts([*statement.model, *model_facts(study), *terms, ("Size", _size(study)), *limits])
    grids = (_blanks_grid(study, study.factors), _constraints_grid(study))
    return [*([factors] if factors.length else []), facts, *(grid for grid in grids if grid.length)]


def _size(study: Study) -> str:
    system = study.problem.system
    low = system.low[SIZE_ROW]
    high = system.high[SIZE_ROW]
    noun = "run" if study.group_column is None else "group"
    if low == high:
        return counted(int(high), noun)
    if low <= 0 and np.isinf(high):
        return f"as many {noun}s as the {'targets need' if study.problem.minimised else 'limits allow'}"
    return f"{limit_text(low if low > 0 else -np.inf, high)} {noun}s"


def _headline(study: Study) -> str:
    terms = counted(len((study.fitted or study).problem.term_names), "term")
    terms = counted(len(study.rivals), "rival model") if study.rivals else terms
    aim = f", and minimise {study.problem.minimised.name}" if study.problem.minimised else ""
    candidates = _candidates(study) if study.unlisted is None else 1
    purpose = f"estimate {terms}"
    if field := study.problem.of_field:
        purpose = "learn most about the field" if field.name == "entropy" else "predict the field"
        purpose += f" and its trend of {terms}" * study.has_terms
    elif study.compared:
        purpose = f"compare {counted(len(study.categories[study.compared]), 'level')} of {study.compared}"
    return f"Select {_size(study)}{among(candidates)}, to {purpose}{aim}."


def _term_facts(study: Study) -> list[tuple[str, str]]:
    facts = [
        ("Terms", f"{name}: " * bool(name) + listed(term_lines(fit), _MOST_TERMS_SHOWN, last=", "))
        for name, fit in _fits(study)
    ]
    for name, levels in study.categories.items():
        marked = [f"{level} (baseline)" if level == study.baselines.get(name) else level for level in levels]
        facts.append(("Categorical", f"{name}: {listed(marked, last=', ')}"))
    if study.categories and study.contrasts in _CONTRASTS:
        facts.append(("Contrasts", _CONTRASTS[study.contrasts]))
    if study.variation.noise != "1":
        facts.append(("Noise", f"a standard deviation of {study.variation.noise} in each run"))
    if study.scale != "none":
        facts.append(("Scale", _SCALES[study.scale]))
    return facts


def _selection_facts(study: Study) -> list[tuple[str, str]]:
    problem = study.problem
    system = study.problem.system
    most = system.most[: system.experiments]
    facts = [("Repeats", _repeats_text(most[most > 0]))]
    if study.group_column is not None:
        facts.append(("Groups", f"{counted(len(study.table), 'row')}, selected together by {study.group_column}"))
    if ruled_out := study.whole.ruled_out if study.whole else int((most == 0).sum()):
        facts.append(("Ruled out", counted(ruled_out, "candidate")))
    limits = (*problem.where, *problem.logic)
    conditions = dict.fromkeys(one.label for one in limits)
    facts += [*_rule_facts(system), *(("In each run", label) for label in conditions)]
    if problem.unknown.names:
        facts.append(
            ("Unknown cells", f"judged by the {'worst case' if problem.risk.is_worst_case else 'mean'} over them")
        )
    if (study.fitted or study).problem.prior.any() and not study.completed:
        facts.append(("Prior", "its information is counted"))
    return facts + ([("Files", listed([path.name for path in study.inputs], last=", "))] if study.inputs else [])


def _rule_facts(system: LinearSystem) -> list[tuple[str, str]]:
    facts = []
    for kind in ("include", "exclude"):
        rows = [row for row, label in enumerate(system.labels) if label.kind == kind]
        names = [system.labels[row].part or counted(system.matrix[[row]].nnz, "candidate") for row in rows]
        if names:
            facts.append((kind.capitalize(), listed(names, last=", ")))
    rules = list(dict.fromkeys(label.name for label in system.labels if label.kind == "rule"))
    more = [("Rules", f"{len(rules) - MOST_SHOWN:,} more")] if len(rules) > MOST_SHOWN else []
    return facts + [("Rule", rule) for rule in rules[:MOST_SHOWN]] + more


def _repeats_text(most: Floats) -> str:
    if not len(most) or most.max() == 1:
        return "none"
    if most.min() == most.max():
        return "unlimited" if np.isinf(most[0]) else f"up to {most[0]:.0f} runs of each candidate"
    return "each candidate has its own limit"


def _blanks_grid(study: Study, left_out: Collection[str]) -> Grid:
    counts = _free_counts(study) | _cell_counts(study.problem.unknown)
    lines = [
        (name, kind, f"{counts[name]:,}", _blank_range(blanks, j, study.cell_levels.get(name, ())))
        for kind, blanks in (("set by the design", study.problem.free), ("unknown", study.problem.unknown))
        for j, name in enumerate(blanks.names)
        if name not in left_out
    ]
    return _text_grid(("column", "blanks are", "cells", "range"), lines, numeric="cells")


def _blank_range(blanks: Blanks, j: int, levels: tuple[str, ...]) -> str:
    is_open = blanks.low[:, j] < blanks.high[:, j]
    low = blanks.low[is_open, j]
    high = blanks.high[is_open, j]
    if not len(low):
        return "-"
    domain = blanks.domain(j)
    if isinstance(domain, Listed):
        return listed([figure(value, CELL_DIGITS) for value in domain.values], last=" or ")
    if levels:
        return listed(levels[: int(high.max()) + 1], last=" or ")
    varies = low.min() < low.max() or high.min() < high.max()
    span = f"{figure(low.min(), CELL_DIGITS)} to {figure(high.max(), CELL_DIGITS)}"
    if isinstance(domain, Stepped):
        span += f" in steps of {figure(domain.step, CELL_DIGITS)}"
    return f"{span}, by row" if varies else span


def _constraints_grid(study: Study) -> Grid:
    system = study.problem.system
    labels = system.labels
    rows = [row for row in shown_rows(system) if labels[row].kind != SPACING]
    slots = study.problem.slots
    low, high = system.low.copy(), system.high.copy()
    names = {row: str(labels[row]) for row in rows}
    for limit in slots.limits if slots else ():  # The system has their sum over the blocks.
        low[limit.row], high[limit.row] = limit.low, limit.high
    kinds = {row: (labels[row].kind, labels[row].name, low[row], high[row]) for row in rows}
    counts = Counter(kinds.values())
    for kind, row in {kind: row for row, kind in reversed(kinds.items())}.items():
        if kind[0] == "quota" and counts[kind] > MOST_SHOWN:
            names[row] = f"{kind[1]}[each of {counts[kind]:,}]"
            rows = [other for other in rows if other == row or kinds[other] != kind]
    within = {one.row: f", in each {slots.levels[one.depth].name}" for one in slots.limits} if slots else {}
    shown = rows[: sum(map(is_always_shown, labels)) + MOST_SHOWN]
    lines = [
        (names[row], labels[row].kind, _cost_text(study, row), limit_text(low[row], high[row]) + within.get(row, ""))
        for row in shown
    ]
    lines += dict.fromkeys((label.name, SPACING, "", "") for label in labels if label.kind == SPACING)
    grid = _text_grid(("constraint", "kind", "cost", "limit"), lines)
    return Grid(grid.columns, [f"{len(rows) - len(shown):,} more are not shown."] if len(shown) < len(rows) else [])


def _cost_text(study: Study, row: int) -> str:
    system = study.problem.system
    changes = [one for one in system.counters if one.of_changes]
    paid = (one for one in system.charged_extras if system.labels[row] in one.budgets)
    extras = dict.fromkeys(f"a change of {one.by}" if one in changes else f"a set-up by {one.by}" for one in paid)
    each = system.matrix[[row], : system.experiments]
    is_flat = system.labels[row].kind == "budget" and 0 < each.min() == each.max()
    cost = study.costs.get(row) or (f"{figure(each.max(), CELL_DIGITS)} a run" if is_flat else "")
    return ", ".join(filter(None, [cost, *extras]))


def _text_grid(headers: tuple[str, ...], lines: list[tuple[str, str, str, str]], numeric: str = "") -> Grid:
    return Grid([Column(header, [line[k] for line in lines], header == numeric) for k, header in enumerate(headers)])
