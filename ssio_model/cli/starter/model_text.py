"""`ssio init`: a commented model file that can be solved as it stands."""

import json
import os
import sys
from pathlib import Path

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.cli.arguments.table_flags import TableFlags, advice_as_flags, as_flags
from ssio_model.cli.exit_codes import Exit
from ssio_model.cli.output import streams
from ssio_model.cli.starter.column_roles import ColumnRoles, survey
from ssio_model.expressions.tokens import spell
from ssio_model.model.schema.spec import VERSION
from ssio_model.tables.disk.output_files import atomic_output, check_output
from ssio_model.tables.model_files.yaml_values import is_bare_text
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

_MOST_REASONS = 20
_OPENING = f"# A starter model. Edit it, then run `ssio check` and `ssio solve` on it.\nversion: {VERSION}"
_CRITERION = """\
scale: range  # so that the coefficients can be compared; the runs stay in your units
criterion: D  # D: the coefficients jointly. A: their total variance. I: prediction."""

_WITHOUT_TABLE = f"""\
{_OPENING}

# The factors are made up. For a table of candidates, run `ssio init TABLE`.
factors:
  temp: [20, 50, 80]  # levels
  catalyst: [Pd, Pt]
  dose: {{between: [1, 8]}}  # any value in this range

# The terms to estimate. a:b is an interaction, and I(a^2) is a square.
formula: temp + dose + catalyst + temp:dose
{_CRITERION}

select: 10  # the number of runs

# Limits on a cost, summed over the runs:
# budgets:
#   reagent: {{cost: dose, at_most: 40}}"""


def init(path: Path | None, flags: TableFlags, out: Path | None) -> int:
    if out is not None:
        check_output(out, [path] if path else [], (".yaml", ".yml"))
        if out.exists():
            raise ModelError(f"{plain(out)} already exists. Choose another name, or delete it first.")
    if path is None and flags.given():
        raise ModelError(f"--{next(iter(flags.given()))} needs a table: `ssio init TABLE`.")
    text = _WITHOUT_TABLE if path is None else _for_table(path, flags, out)
    if out is None:
        streams.emit(text)
        if sys.stdout.isatty():
            streams.tell("\nTo save this, add `--out model.yaml`.")
    else:
        with atomic_output(out) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")
        streams.tell(f"Wrote {plain(out)}.")
    return Exit.DONE


def _for_table(path: Path, flags: TableFlags, out: Path | None) -> str:
    with advice_as_flags():
        table = flags.read(path)
        if len(table) < 2:
            raise ModelError(f"{table.source} needs at least two rows to choose from.")
        found = survey(table)
        if not found.columns:
            raise ModelError(
                "\n".join([f"No column of {table.source} can be a term.", *_reasons(found), *found.faults])
            )
    streams.warn(map(as_flags, found.faults))
    size = min(len(table), max(found.terms, min(2 * found.terms, len(table) // 2)))
    paragraphs = (
        [_OPENING],
        _source_lines(_reference(path, out), flags, found),
        _term_lines(found),
        [f"select: {size}  # the number of runs, of {len(table):,} candidates; at least {found.terms}"],
        _blank_lines(found),
        _budget_lines(table, found, size),
    )
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _reference(path: Path, out: Path | None) -> str:
    """The table's path as the model file needs it: relative to itself."""
    if out is None or path.is_absolute():
        return path.as_posix()
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, out.parent.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()


def _source_lines(reference: str, flags: TableFlags, found: ColumnRoles) -> list[str]:
    options = "".join(f", {name}: {_yaml(value)}" for name, value in flags.given().items())
    source = f"{{path: {_yaml(reference)}{options}}}" if options else _yaml(reference)
    naming = [] if found.id is None else [f"id: {_yaml(found.id)}  # the column that names the rows"]
    return [f"experiments: {source}  # relative to this file", *naming]


def _term_lines(found: ColumnRoles) -> list[str]:
    formula = " + ".join(map(spell, found.columns))
    lines = ["# The terms to estimate. a:b is an interaction, and I(a^2) is a square."]
    lines += ["# Remove any column that is a result, or that you don't want to study."]
    lines += [
        f"# {name} is a category of {found.levels[name]} levels." for name in found.columns if name in found.levels
    ]
    return [*lines, *(f"# {reason}" for reason in _reasons(found)), f"formula: {_yaml(formula)}", _CRITERION]


def _reasons(found: ColumnRoles) -> list[str]:
    reasons = [f"{plain(name)} is left out: {reason}." for name, reason in found.left_out.items()]
    rest = len(reasons) - _MOST_REASONS
    return reasons[:_MOST_REASONS] + ([f"So are {rest:,} more columns."] if rest > 0 else [])


def _blank_lines(found: ColumnRoles) -> list[str]:
    free = []
    unknown = []
    for name in (name for name in found.columns if found.blanks.get(name)):
        count = f"{found.blanks[name]:,} blank{'s' * (found.blanks[name] > 1)}"
        if name in found.bounds:
            free.append(f"  {_yaml(name)}: {_yaml(list(found.bounds[name]))}  # {count}")
        else:
            unknown.append(f"  {_yaml(name)}: observed  # {count}")
    if not free and not unknown:
        return []
    advice = [
        "# Blanks are of two kinds. Check that each column is under the right one:",
        "#   impute:  you will set the value, so the design chooses it.",
        "#   unknown: nobody controls the value, so the design allows for any.",
        "# A range is [low, high], or `observed` for that of the column's known cells.",
    ]
    return [*advice, *(["impute:", *free] if free else []), *(["unknown:", *unknown] if unknown else [])]


def _budget_lines(table: Table, found: ColumnRoles, size: int) -> list[str]:
    opening = ["# Limits on a cost, summed over the runs:", "# budgets:"]
    costs = [name for name in found.costs if "`" not in name and plain(name) == name]
    if not costs:
        return [*opening, "#   money: {cost: a column or an expression, at_most: 500}"]
    limits = (np.ceil(size * table.numbers(name).mean()) for name in costs)
    return opening + [
        f"#   {_yaml(name)}: {{cost: {_yaml(spell(name))}, at_most: {limit:.15g}}}"
        for name, limit in zip(costs, limits, strict=True)
    ]


def _yaml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, str) and is_bare_text(value):
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())
