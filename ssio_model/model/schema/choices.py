"""What the keys of a choice experiment must be."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ssio_model.model.schema import value_types
from ssio_model.model.schema.blocks import BlockKeys, RangeKeys
from ssio_model.model.schema.curves import CHOICE
from ssio_model.problem.survey import NONE, RESPONDENTS
from ssio_model.tables.text import fold, plain

if TYPE_CHECKING:
    from ssio_model.model.schema.spec import Spec

MAX_OPTIONS = 8  # of a question: every pair of them is kept apart by a limit of its own
_EXAMPLE = "such as `blocks: {question: {count: 12, size: 3}}`"


def true_or_false(value: object) -> bool:
    if not isinstance(value, bool):
        raise value_types.expected("true or false", value)
    return value


def choice_clashes(spec: "Spec", limited_by: list[str]) -> Iterator[str]:
    """`limited_by` are the columns and blocks that limits go by."""
    if spec.family != CHOICE:
        given = [key for key in (NONE, RESPONDENTS) if getattr(spec, key) not in (None, False)]
        yield from (f"{key}: It belongs to a choice experiment, so it needs `family: choice`." for key in given)
        return
    versions = list(spec.blocks)[:-1]
    refused = {
        "`experiments`. Give the attributes as `factors`": spec.experiments is not None,
        "`mean`. Give the utility as a `formula`": spec.mean,
        "the criterion I or G, since an option has no response of its own": str(spec.criterion) in ("I", "G"),
        "`random`": any(keys.random for keys in spec.blocks.values()),
        "`crosses`": any(keys.crosses for keys in spec.blocks.values()),
        "`setup`": any(budget.setup for budget in spec.budgets.values()),
        "a limit within each version, since questions are shared out only once they are chosen": any(
            spec.block_named(by) in versions for by in limited_by
        ),
        "`minimise`, except for `minimise: respondents`": spec.minimised not in (None, RESPONDENTS),
        **{f"`{key}`": getattr(spec, key) for key in ("include", "exclude", "rules", "id", "impute")},
        "a `weight` that is not a number, since an option tells nothing by itself": (
            spec.weight is not None and value_types.as_number(spec.weight) is None
        ),
        "`repeats`": spec.repeats not in (None, math.inf),
    }
    yield from (f"family: choice can't be used with {what}." for what, is_given in refused.items() if is_given)
    if spec.none and NONE in map(fold, (*(spec.factors or ()), *spec.blocks, *spec.response)):
        yield "none: That option has a term and a column called none, so nothing else can have the name."
    yield from _respondent_clashes(spec)
    if not 1 <= len(spec.blocks) <= 2:
        yield (
            f"family: choice needs one level of blocks, which are its questions, {_EXAMPLE}. One more, before it, "
            "makes versions."
        )
        return
    *outer, (name, keys) = spec.blocks.items()
    count, size = _exactly(keys.count), _exactly(keys.size)
    if not count or not size:
        yield f"blocks.{plain(name)}: Questions need one number each for `count` and `size`, {_EXAMPLE}."
    elif not (fewest := 2 - spec.none) <= size <= MAX_OPTIONS:
        yield f"blocks.{plain(name)}: A question needs from {fewest} to {MAX_OPTIONS} options, not {size:,}."
    else:
        yield from (f"blocks.{plain(one)}: {cause}" for one, own in outer for cause in _faults(own, count, size, spec))
    for name, keys in spec.blocks.items():
        if "variance" in keys.model_fields_set and not keys.random:
            kind = "version" if name in versions else "question"
            yield f"blocks.{plain(name)}: A {kind} has no `variance`. Leave it out."


def _respondent_clashes(spec: "Spec") -> Iterator[str]:
    if spec.respondents == 0:
        yield "respondents: There must be at least one."
    if spec.respondents and spec.minimised:
        yield "Give either a number of `respondents` or `minimise: respondents`, not both."
    targets = spec.targets
    if targets and (targets.standard_error or targets.power) and spec.respondents is None and not spec.minimised:
        yield (
            "targets: Standard errors and power depend on how many people answer. Give `respondents`, or ask for the "
            "fewest with `minimise: respondents`."
        )


def _faults(keys: BlockKeys, questions: int, options: int, spec: "Spec") -> Iterator[str]:
    """Of the versions."""
    if not (count := _exactly(keys.count)):
        yield "Versions need one number for `count`, as in `{version: {count: 4}, question: {count: 32, size: 3}}`."
    elif questions % count:
        yield (
            f"{questions:,} questions can't be shared evenly among {count:,} versions. The `count` of the questions "
            "is that of all the versions together."
        )
    elif keys.size and _exactly(keys.size) != (size := questions * options // count):
        yield f"A `size` counts options, and each version has {size:,}. Leave it out."
    if count and 0 < (spec.respondents or 0) < count:
        yield f"There are {count:,} versions, so there must be at least as many `respondents`."
    if keys.hold:
        yield "A version can't `hold` an attribute, since questions are shared out only once they are chosen."


def _exactly(amount: RangeKeys | None) -> int | None:
    return amount.limits[0] if amount and amount.limits[0] == amount.limits[1] else None
