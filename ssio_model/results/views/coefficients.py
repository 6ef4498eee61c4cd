"""Standard errors as the lines of a table."""

from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.results.study import Study
from ssio_model.results.views.wording import aligned_figures, figure

_MOST_TREATMENTS = 12  # that each get a line


def term_lines(study: Study) -> list[str]:
    names = study.problem.term_names
    return treatments_as_one(study, names, np.ones(len(names)), 1, 0)[0]


def treatments_as_one(
    study: Study, names: Sequence[str], errors: Floats, digits: int, most: int | None = None
) -> tuple[list[str], list[str]]:
    """Every line's name, and the texts of at most so many. The many levels that `pairwise` compares share a line."""
    levels = {f"{study.compared}[{level}]" for level in study.categories.get(study.compared or "", ())}
    is_level = np.array([name in levels for name in names], dtype=bool)
    if is_level.sum() <= _MOST_TREATMENTS or study.variation.guesses:
        return list(names), aligned_figures(errors[:most].tolist(), digits)
    span = " to ".join(dict.fromkeys(figure(end(errors[is_level]), digits) for end in (np.min, np.max)))
    others = [name for name in names if name not in levels]
    texts = [span, *aligned_figures(errors[~is_level][:most].tolist(), digits)]
    return [f"{study.compared}[each of {is_level.sum():,}]", *others], texts[:most]
