"""The regressors of runs that may be made, to show how the terms vary before any design is sought."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.problem import Problem
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.scenarios.draws import with_parameters
from ssio_model.space.scenarios.priors import search_draws, typical_draw

_DRAWS = 1000  # of the blank cells, and these for each term: more are likelier to meet a rare setting
_DRAWS_FOR_EACH_TERM = 4


def sampled_lines(problem: Problem) -> tuple[Floats, bool]:
    """(lines, p), at a typical draw of any prior; and whether enough of them meet `where` to show a dependence."""
    terms = len(problem.term_names)
    members = problem.members[problem.system.most[: len(problem.members)] > 0]
    rows = members[members >= 0]
    rng = np.random.default_rng(0)
    is_open = (problem.free.open_rows | problem.unknown.open_rows)[rows]
    cells = problem.free.start[rows]
    is_telling = bool(len(rows))
    if is_open.any():
        cell_set = CellSet.of(problem)
        drawn = np.resize(rows[is_open], max(_DRAWS + _DRAWS_FOR_EACH_TERM * terms, is_open.sum()))
        with np.errstate(all="ignore"):
            settings = cell_set.random(drawn, rng)
            allowed = cell_set.allows(drawn, settings)
        is_telling = bool(allowed.sum() >= _DRAWS_FOR_EACH_TERM * terms)
        kept = allowed if is_telling else slice(None)
        rows, cells = np.append(rows[~is_open], drawn[kept]), np.vstack([cells[~is_open], settings[kept]])
    unknown = problem.unknown
    draws = unknown.at_shares(unknown.low[rows], unknown.high[rows], rng.random(unknown.low[rows].shape))
    if problem.parameters:
        draws = with_parameters(draws, typical_draw(search_draws(problem.parameters, problem.risk)[0]))
    with np.errstate(all="ignore"):
        lines = problem.features(rows, cells, draws).reshape(-1, terms)
    return lines[np.isfinite(lines).all(axis=1)], is_telling
