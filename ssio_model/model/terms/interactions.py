"""The two-factor interactions that a formula leaves out, which its coefficients may be aliased with."""

import itertools

from ssio_constraints.errors import ModelError
from ssio_model.expressions.formula import MAX_TERMS, Variable
from ssio_model.model.terms.model_matrix import Terms


def with_interactions(terms: Terms) -> Terms:
    """The same columns, followed by those that the formula would gain from every pair of its factors."""
    present = set(map(frozenset, terms.formula))
    pairs = (pair for pair in itertools.combinations(_factors(terms), 2) if frozenset(pair) not in present)
    left_out = tuple(itertools.islice(pairs, MAX_TERMS))
    try:
        return terms.for_formula((*terms.formula, *left_out)) if left_out else terms
    except ModelError:
        raise ModelError(
            f"With the interactions that it leaves out, the model would have more than {MAX_TERMS:,} terms."
        ) from None


def _factors(terms: Terms) -> list[Variable]:
    """One variable for each column: itself if the formula has it, or else its first function, such as log(dose)."""
    factors: dict[frozenset[str], Variable] = {}
    for variable in itertools.chain.from_iterable(terms.formula):
        read = variable.expression.names
        if len(read) == 1 and (read not in factors or variable.expression.op == "name"):
            factors[read] = variable
    return list(factors.values())
