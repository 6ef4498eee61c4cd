"""Designs in blocks, scored and enumerated with dense matrices and none of the package's code."""

import itertools

import numpy as np


def indicators(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == np.unique(labels))


def inverse_covariance(levels):
    """`levels` has each level's labels and variance. A fixed level is projected out."""
    runs = len(levels[0][0])
    shared = (variance * indicators(own) @ indicators(own).T for own, variance in levels if variance != "fixed")
    inverse = np.linalg.inv(np.eye(runs) + sum(shared))
    for own, variance in levels:
        if variance == "fixed":
            taken = inverse @ indicators(own)
            inverse = inverse - taken @ np.linalg.pinv(indicators(own).T @ taken, rcond=1e-10) @ taken.T
    return inverse


def information(matrix, levels):
    return matrix.T @ inverse_covariance(levels) @ matrix


def value_of(information, criterion="D", region=None):
    if criterion == "c":  # the last coefficient, which a singular design may still estimate
        covariance = np.linalg.pinv(information, rcond=1e-10, hermitian=True)
        is_estimable = np.abs(information).max() > 1e-9 and abs((information @ covariance)[-1, -1] - 1) < 1e-8
        return covariance[-1, -1] if is_estimable else np.inf
    if np.linalg.eigvalsh(information)[0] < 1e-9:
        return np.inf
    covariance = np.linalg.inv(information)
    if criterion in ("I", "G"):
        variances = np.einsum("ij,jk,ik->i", region, covariance, region)
        return variances.mean() if criterion == "I" else variances.max()
    return {
        "A": np.trace(covariance),
        "D": np.linalg.det(covariance) ** (1 / len(covariance)),
        "E": np.linalg.eigvalsh(covariance)[-1],
        "T": len(covariance) / np.trace(information),
    }[criterion]


def designs(count, sizes, held=None, repeats=np.inf):
    """The rows of every design with blocks of these sizes, in which `held` is constant within a block."""

    def blocks(size):
        every = itertools.combinations_with_replacement(range(count), size)
        return [block for block in every if held is None or len({held[row] for row in block}) == 1]

    alike = [(size, len(list(same))) for size, same in itertools.groupby(sizes)]
    for chosen in itertools.product(*(itertools.combinations_with_replacement(blocks(s), n) for s, n in alike)):
        rows = [row for same in chosen for block in same for row in block]
        if np.bincount(rows).max() <= repeats:
            yield rows


def labels_of(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def best_value(matrix, sizes, variance, criterion="D", prior=0, allowed=lambda rows: True, **rules):
    inverse = inverse_covariance([(labels_of(sizes), variance)])
    fitting = filter(allowed, designs(len(matrix), sizes, **rules))
    values = (value_of(prior + matrix[rows].T @ inverse @ matrix[rows], criterion, matrix) for rows in fitting)
    return min(values, default=np.inf)
