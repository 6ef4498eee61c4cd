"""The multinomial logit's information, from the options of each question."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints


def choice_regressors(features: Floats, utilities: Floats, questions: Ints, *, has_none: bool) -> Floats:
    """sqrt(p) (x - mean) for each option in (..., options, terms), with p and the mean x taken within its question.

    With `has_none`, each question has one more option, whose x and utility are 0. It needs no line of its own: the
    others give the same sum of squares if their mean is divided by 1 plus the root of its chance.
    """
    owners = np.unique(questions, return_inverse=True)[1]
    order = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[order], np.arange(owners.max() + 1))

    def within(function: np.ufunc, values: Floats) -> Floats:
        return np.asarray(function.reduceat(values[..., order, :], starts, axis=-2)[..., owners, :])

    utilities = np.broadcast_to(utilities, features.shape[:-1])[..., None]
    of_none = 0.0 if has_none else -np.inf
    highest = np.maximum(within(np.maximum, utilities), of_none)
    odds = np.exp(utilities - highest)
    declined = np.exp(of_none - highest)
    whole = within(np.add, odds) + declined
    mean = within(np.add, odds / whole * features)
    return np.asarray(np.sqrt(odds / whole) * (features - mean / (1 + np.sqrt(declined / whole))))
