"""A formula as products of its factors, whatever their units and contrasts."""

import itertools
import math
from collections import Counter

import numpy as np

from ssio_model.expressions.formula import Variable
from ssio_model.model.candidates.known_levels import recoded
from ssio_model.model.compiling.candidate_stage import CandidatesRead
from ssio_model.model.given_runs.given_tables import given_columns
from ssio_model.problem.factors import Factors
from ssio_model.tables.table import Table


def factors_of(read: CandidatesRead, completed: Table | None) -> Factors | None:
    """None where the terms have no interactions to be aliased with, or are not fixed by the runs' settings."""
    terms = read.terms
    cells = read.cells
    variables = list(dict.fromkeys(itertools.chain.from_iterable(terms.formula)))
    names = list(dict.fromkeys(name for variable in variables for name in sorted(variable.expression.names)))
    is_linear = terms.curve is None or (terms.curve.is_linear and terms.curve.utility is None)
    if len(names) < 2 or not is_linear or cells.columns(free=False):
        return None
    made = np.zeros((0, len(names)))
    if completed is not None:
        numbers, codes = given_columns(completed, terms, cells, weighted=False, for_blanks=None)
        made = np.column_stack([numbers[name] if name in numbers else codes[name] for name in names]).astype(float)
    products = _products(variables, names)
    chosen = (parts for term in terms.formula for parts in itertools.product(*map(products.__getitem__, term)))
    products_in_model = tuple(dict.fromkeys(tuple(sorted(itertools.chain(*parts))) for parts in chosen if parts))
    pairs = sum(len(term) == len(set(term)) == 2 for term in products_in_model)
    if pairs == math.comb(len(names), 2) and any(len(set(term)) < len(term) for term in products_in_model):
        return None  # a response surface leaves no interaction out, and is no fraction
    return Factors(
        names=tuple(names),
        is_category=tuple(name in terms.categories or cells.stands_for_levels(name) for name in names),
        known={
            name: recoded(cells.table, name, terms.categories[name]) if name in terms.categories else cells.start(name)
            for name in names
            if name not in cells.blanks
        },
        completed=made,
        terms=products_in_model,
    )


def _products(variables: list[Variable], names: list[str]) -> dict[Variable, list[tuple[int, ...]]]:
    """The functions of one factor count as its powers, in turn. A function of several counts as their product."""
    powers: Counter[tuple[int, ...]] = Counter()
    products = {}
    for variable in variables:
        read = tuple(names.index(name) for name in variable.expression.names)
        count = len(variable.basis) or 1
        products[variable] = [read * (powers[read] + more + 1) for more in range(count)]
        powers[read] += count
    return products
