"""For each term of the formula, the hypothesis that it has no effect.

That is the hypothesis that its sum-coded coefficients are all 0, whatever the model's own contrasts. Under treatment
contrasts, a main effect's own coefficients would test it only at the first level of a category crossed with it.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.power import Hypothesis
from ssio_model.model.terms.contrasts import Coded, Dummy, code_terms
from ssio_model.model.terms.model_matrix import Terms

_Levels = Mapping[str, Sequence[str]]
_Product = frozenset[object]  # of numeric variables and of sum contrasts, each of those as (column, level)


def term_hypotheses(terms: Terms) -> dict[str, Hypothesis]:
    """By the formula's terms, in order, with any intercept. The combinations are of the model's own coefficients."""
    if not terms.formula:  # a mean's parameters
        return {
            name: Hypothesis(column[:, None])
            for name, column in zip(terms.names, np.eye(len(terms.names)), strict=True)
        }
    summed = code_terms(terms.formula, terms.categories, "sum")
    absorbed = len(summed) - len(terms.coded)  # 1 where fixed blocks take the intercept, which comes first
    combinations = _recoding([*summed[:absorbed], *terms.coded], summed, terms.categories).T[absorbed:, absorbed:]
    combinations = terms.combinations(combinations)
    hypotheses = {}
    first = 0
    for (label, _), columns in itertools.groupby(summed[absorbed:], lambda column: (column.term, not column.parts)):
        rank = len(list(columns))
        name = terms.names[first] if label in hypotheses else label  # a column may itself be called Intercept
        hypotheses[name] = Hypothesis(combinations[:, first : first + rank])
        first += rank
    return hypotheses


def _recoding(own: Sequence[Coded], summed: Sequence[Coded], levels: _Levels) -> Floats:
    """T, (p, p), such that the sum-coded coefficients are T times the model's own."""
    if list(own) == list(summed):
        return np.eye(len(own))
    products: dict[_Product, int] = {}
    own_shares, summed_shares = (_shares(columns, levels, products) for columns in (own, summed))
    return np.linalg.solve(summed_shares, own_shares)


def _shares(columns: Sequence[Coded], levels: _Levels, products: dict[_Product, int]) -> Floats:
    """Each column as a sum of products, which are numbered as they are met. Every coding is spanned by the same p."""
    shares = np.zeros((len(columns), len(columns)))
    for position, column in enumerate(columns):
        for product, share in _expanded(column, levels):
            shares[products.setdefault(product, len(products)), position] = share
    return shares


def _expanded(column: Coded, levels: _Levels) -> Iterator[tuple[_Product, float]]:
    """Any function of a category is its mean, plus each sum contrast times that level's distance from the mean."""
    factors: list[list[tuple[object, float]]] = []
    for part in column.parts:
        if isinstance(part, Dummy):
            by_level = part.by_level(len(levels[part.column]))
            mean = by_level.mean()
            contrasts = [((part.column, level), value - mean) for level, value in enumerate(by_level[:-1])]
            factors.append([(key, share) for key, share in [(None, mean), *contrasts] if share])
        else:
            factors.append([(part, 1.0)])
    for chosen in itertools.product(*factors):
        yield frozenset(key for key, _ in chosen if key is not None), math.prod(share for _, share in chosen)
