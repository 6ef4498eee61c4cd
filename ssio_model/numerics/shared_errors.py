"""Runs that share errors in nested blocks, turned into independent ones."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints


class Decorrelation:
    """L' with L L' = V^-1, where V = I + the sum of variance Z Z' over the levels. It is never formed.

    A level of infinite variance is fixed: L' then takes out the means of its blocks.
    """

    def __init__(self, labels: Ints, variances: Sequence[float], keeps_mean: bool = False) -> None:
        """`labels` is (runs, levels), outermost first, and numbers each level's blocks from 0.

        If `keeps_mean`, fixed blocks take out only how their means differ, so that a constant term is not lost.
        """
        self._steps: list[tuple[sparse.csr_array, Floats]] = []
        runs = len(labels)
        # From the inside out, each level is one more shared error, along what has become of a block's vector of ones.
        ones = np.ones(runs)
        for own, variance in zip(labels.T[::-1], variances[::-1], strict=True):
            lengths = np.bincount(own, ones**2)
            if not variance or not lengths.any():
                continue
            kept = np.zeros(len(lengths)) if variance == np.inf else 1 / np.sqrt(1 + variance * lengths)
            shares = np.divide(1 - kept, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
            directions = sparse.csr_array((ones, (own, np.arange(runs))))
            if keeps_mean and variance == np.inf:
                directions = sparse.vstack([directions, sparse.csr_array(ones[None])], format="csr")
                shares = np.append(shares, -1 / lengths.sum())
            self._steps.append((directions, shares))
            ones = ones * kept[own]

    def apply(self, features: Floats) -> Floats:
        """L' X, for X (runs, p): rows whose x x' add up to X' V^-1 X."""
        for directions, shares in self._steps:
            features = features - directions.T @ (shares[:, None] * (directions @ features))
        return features

    def apply_to_each(self, features: Floats) -> Floats:
        """`apply`, for X in (..., runs, p)."""
        by_run = np.moveaxis(features, -2, 0)
        return np.moveaxis(self.apply(by_run.reshape(len(by_run), -1)).reshape(by_run.shape), 0, -2)

    def transposed(self, features: Floats) -> Floats:
        """L X."""
        for directions, shares in self._steps[::-1]:
            features = features - directions.T @ (shares[:, None] * (directions @ features))
        return features
