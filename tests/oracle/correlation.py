"""Correlated errors, and the criteria that judge a design by the random field itself."""

import numpy as np
from scipy import special

FIELD_CRITERIA = ("entropy", "kriging")


def matern(smoothness, distance):
    scaled = np.sqrt(2 * smoothness) * np.maximum(distance, 1e-30)
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness * special.kv(smoothness, scaled)


def by_distance(shape, distance):
    if shape == "gaussian":
        return np.exp(-(distance**2))
    distinct, places = np.unique(distance, return_inverse=True)
    return matern({"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}[shape], distinct)[places]


def between(keys, first, second):
    """(designs, runs, runs): the covariance of the field without its nugget, at a noise of 1."""
    own = keys["correlation"]

    def pairs(name):
        return first[name][..., :, None], second[name][..., None, :]

    product = 1 - own.get("nugget", 0)
    for name, rho in own.get("along", {}).items():
        product = product * rho ** np.abs(np.subtract(*pairs(name)))
    if "distance" in own:
        distance = np.sqrt(sum(np.subtract(*pairs(name)) ** 2 for name in own["distance"]))
        product = product * by_distance(own.get("shape", "exponential"), distance / own["range"])
    if "matrix" in own:
        product = product * np.array(own["matrix"])[pairs("row")]
    for name in own.get("within", []):
        product = product * np.equal(*pairs(name))
    return product


def covariance(keys, runs):
    """Of the runs' own errors, over their deviations. Any completed runs come last, and were made long before."""
    places = np.arange(runs["x"].shape[1])
    if "correlation" not in keys:
        return np.eye(len(places))
    is_earlier = places >= len(places) - len(keys.get("completed", []))
    runs = runs | {"order": 0 * runs["x"] + places - 10_000 * is_earlier}
    return between(keys, runs, runs) + keys["correlation"].get("nugget", 0) * np.eye(len(places))


def is_regular(matrices):
    return np.linalg.eigvalsh(matrices)[..., 0] > 1e-12


def regular_covariance(keys, runs):
    """With a stand-in where two runs have the very same error, which no allowed design has."""
    own = covariance(keys, runs)
    if keys.get("correlation", {"nugget": 1}).get("nugget"):
        return own
    return np.where(is_regular(own)[:, None, None], own, np.eye(own.shape[-1]))


def entropy(keys, runs):
    """Given the completed runs."""
    own = keys.get("noise", 1) ** 2 * regular_covariance(keys, runs)
    new = own.shape[1] - len(keys.get("completed", []))
    return (np.linalg.det(own) / np.linalg.det(own[:, new:, new:])) ** (-1 / new)


def kriging(keys, runs, points, trend):
    """By the kriging equations, with a multiplier for each of the columns that `trend` gives."""
    lines, wanted = trend(runs), trend(points).T
    count, _, terms = lines.shape
    system = np.block([[regular_covariance(keys, runs), lines], [lines.mT, np.zeros((count, terms, terms))]])
    right = np.concatenate([between(keys, runs, points), np.broadcast_to(wanted, (count, *wanted.shape))], axis=1)
    weights = np.linalg.pinv(system, 1e-13, hermitian=True) @ right
    is_unbiased = np.abs(system @ weights - right).max(axis=(1, 2)) < 1e-6
    variances = between(keys, points, points).diagonal() - (weights * right).sum(axis=1)
    return np.where(is_unbiased, keys.get("noise", 1) ** 2 * variances.mean(axis=1).round(12), np.inf)
