"""The multinomial logit's information, from the options of each question."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints


def choice_regressors(features: Floats, utilities: Floats, questions: Ints) -> Floats:
    """sqrt(p) (x - mean) for each option in (..., options, terms), with p and the mean x taken within its question."""
    owners = np.unique(questions, return_inverse=True)[1]
    order = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[order], np.arange(owners.max() + 1))

    def within(function: np.ufunc, values: Floats) -> Floats:
        return np.asarray(function.reduceat(values[..., order, :], starts, axis=-2)[..., owners, :])

    utilities = np.broadcast_to(utilities, features.shape[:-1])[..., None]
    odds = np.exp(utilities - within(np.maximum, utilities))
    chances = odds / within(np.add, odds)
    return np.asarray(np.sqrt(chances) * (features - within(np.add, chances * features)))
