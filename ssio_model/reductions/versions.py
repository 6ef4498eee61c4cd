"""Which questions are the same, and sharing questions among the versions of a questionnaire.

The versions together have the same information however the questions are shared, so that comes after the search.
"""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.problem import Blanks, Problem
from ssio_model.problem.blanks import FEW_VALUES

LEAST_DIFFERENCE = 0.01  # of its range, between two options that differ in nothing but a continuous attribute
_ROOM = 1e-6  # of that difference, for rounding
_DEALS = 30  # from which questions are swapped: more trades time for balance
_MOST_PAIRS = 2e7  # of questions, over all the swaps that are weighed, after which there is no new deal


def kinds_of(attributes: Blanks, questions: Floats) -> Ints:
    """For each of (questions, options, attributes), the first that has the same options, in any order."""
    spans = (attributes.high - attributes.low)[0]
    room = np.where(attributes.continuous, LEAST_DIFFERENCE * (1 - _ROOM) * spans, 0)
    kinds = np.full(len(questions), -1)
    for first, own in enumerate(questions):
        if kinds[first] < 0:
            left = np.flatnonzero(kinds < 0)
            is_alike = (np.abs(questions[left, :, None] - own) <= room).all(axis=-1)
            kinds[left[is_alike.any(axis=1).all(axis=1) & is_alike.any(axis=2).all(axis=1)]] = first
    return kinds


def shared_out(options: Problem, questions: Floats, rng: np.random.Generator) -> Ints:
    """Each question's version. None has two of a kind, so no kind may be more frequent than the versions.

    Each version's information, and its count of each level, should be its share of the whole. Questions are swapped
    while that lowers the squared differences.
    """
    versions = options.survey.versions
    count = len(questions)
    kinds = kinds_of(options.free, questions)
    products = _products(options, questions)
    apart = np.diag(products)[:, None] + np.diag(products) - 2 * products
    best, least, weighed = np.zeros(count, dtype=np.int64), np.inf, 0
    for _ in range(_DEALS if versions > 1 else 0):
        own = np.argsort(np.argsort(rng.permutation(count)[kinds], kind="stable")) % versions
        while True:
            members = 1.0 * (own[:, None] == np.arange(versions))
            with_version = (products @ members)[:, own]  # of each question, with the version of each other
            moved = with_version - np.diag(with_version)[:, None]
            is_barred = ((kinds[:, None] == kinds) @ members)[:, own] > 0
            changes = np.where(is_barred | is_barred.T, 0, moved + moved.T + apart)
            pair = np.array(np.unravel_index(changes.argmin(), changes.shape))
            weighed += changes.size
            if changes.min() > -_ROOM * apart.mean() or not changes.any():
                break
            own[pair] = own[pair[::-1]]
        if (squares := np.trace(with_version)) < least:
            best, least = own, squares
        if weighed > _MOST_PAIRS:
            break
    return best


def _products(options: Problem, questions: Floats) -> Floats:
    """(questions, questions): the inner products of their shares of the information and of each attribute's levels.

    The information is that at the central guess. It weighs as much as the levels do.
    """
    cells = questions.reshape(-1, questions.shape[-1])
    lines = options.design_matrix(np.zeros(len(cells), dtype=int), cells)
    span, sizes, _ = np.linalg.svd(lines / np.maximum(np.linalg.norm(lines, axis=0), _ROOM**2), full_matrices=False)
    span = span[:, sizes > _ROOM].reshape(*questions.shape[:2], -1)
    information = (span.mT @ span).reshape(len(questions), -1) / np.sqrt(max(span.shape[-1], 1))
    counts = []
    for column, values in enumerate(cells.T):
        if len(np.unique(values)) > FEW_VALUES and options.free.domain(column).is_ordered:
            values = np.digitize(values, np.quantile(values, [1 / 3, 2 / 3])).astype(float)
        counts.append((values[:, None] == np.unique(values)).reshape(*questions.shape[:2], -1).sum(axis=1))
    levels = np.hstack(counts)
    shares = np.hstack([information, levels / levels.sum(axis=0) / np.sqrt(levels.shape[1])])
    return np.asarray(shares @ shares.T)
