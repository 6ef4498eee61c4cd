"""Small made-up models, and their optima by enumeration in plain NumPy."""

import itertools
import json
import tempfile
from pathlib import Path

import numpy as np

import ssio_model as ssio

# Each criterion as a model file spells it, and its value for a stack of covariances V over the rows X.
CRITERIA = {
    "A": ("A", lambda V, X: np.trace(V, axis1=1, axis2=2)),
    "D": ("D", lambda V, X: np.linalg.det(V) ** (1 / V.shape[1])),
    "E": ("E", lambda V, X: np.linalg.eigvalsh(V)[:, -1]),
    "I": ("I", lambda V, X: np.einsum("ij,sjk,ik->si", X, V, X).mean(axis=1)),
    "G": ("G", lambda V, X: np.einsum("ij,sjk,ik->si", X, V, X).max(axis=1)),
    "T": ("T", lambda V, X: V.shape[1] / np.trace(np.linalg.inv(V), axis1=1, axis2=2)),
    "c": ({"c": {"a": 1, "b": -2}}, lambda V, X: V[:, 0, 0] - 4 * V[:, 0, 1] + 4 * V[:, 1, 1]),
    "A of b": ({"A": ["b"]}, lambda V, X: V[:, 1, 1]),
    "D of a, b": ({"D": ["a", "b"]}, lambda V, X: np.sqrt(np.linalg.det(V[:, :2, :2]))),
}


def model_file(columns=None, **keys):
    """A model read from a file, under A unless it names a criterion. NaN in `columns` is a blank."""
    keys.setdefault("criterion", "A")
    if columns is not None:
        lists = [[None if value != value else value for value in np.asarray(c).tolist()] for c in columns.values()]
        keys["experiments"] = [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        path.write_text(json.dumps(keys))
        return ssio.load(path)


def normal_columns(seed, rows, names="abc"):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(rows, len(names))).round(3)
    return matrix, {**dict(zip(names, matrix.T, strict=True)), "price": generator.integers(1, 10, rows)}


def selections(rows, repeats=1):
    return np.array(list(itertools.product(range(repeats + 1), repeat=rows)))


def values_of(information, criterion="A", region=None):
    """Infinite where a matrix is singular."""
    regular = np.linalg.eigvalsh(information)[:, 0] > 1e-9
    values = np.full(len(information), np.inf)
    values[regular] = CRITERIA[criterion][1](np.linalg.inv(information[regular]), region)
    return values


def best_value(matrix, counts, criterion="A", prior=0.0):
    information = np.einsum("si,ij,ik->sjk", counts, matrix, matrix) + prior * np.eye(matrix.shape[1])
    return values_of(information, criterion, matrix).min(initial=np.inf)
