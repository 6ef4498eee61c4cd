"""Fractional factorials of low aberration, by a search among the columns of an orthogonal array.

The arrays are the full set of columns of a regular design, a Hadamard matrix, and their fold-overs. A factor takes one
column for each prime in its number of levels. Every figure that is minimised is a sum over pairs of runs, of something
that depends only on which factors agree in that pair. So one product of matrices scores every column for a factor.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.drivers.ties.aliasing import LONGEST_WORD, is_less
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.orthogonal_matrices import hadamard

_ORDERLY_STARTS = 4  # for each array; they aim at the resolutions IV to VII
_RANDOM_STARTS = 2
_MORE_STARTS = 12  # where the model has interactions or blocks, which must fit in too
_MOST_SWEEPS = 4
_MOST_WORK = 3e7  # starts x factors x pairs of runs x columns: more trades time for low aberration
_OVERHEAD = 200  # what a step costs besides, in columns
_FIRST_LONG_WORD = 3  # the place of the words of four factors among the figures


@dataclass(frozen=True)
class Request:
    runs: int
    sizes: Sequence[int]  # the number of levels of each factor
    interactions: Sequence[tuple[int, ...]]  # that the model has
    blocks: Sequence[int] = ()  # how many there are at each level, outermost first. Each is a stretch of equal length
    held: Sequence[tuple[int, int]] = ()  # a factor, and the number of blocks in each of which it stays the same


@dataclass(frozen=True)
class _Array:
    columns: Ints  # (columns, runs)
    primes: Ints  # (columns,): how many levels each has
    pairs: tuple[Ints, Ints]  # of runs; in a regular design, those of the first run stand for all


def fractions(request: Request, rng: np.random.Generator, stop: Stop) -> Iterator[Ints]:
    """(runs, factors): the best that was found in each array that fits."""
    for array in _arrays(request):
        search = _FractionSearch(request, array)
        if search.is_possible and not stop():
            yield search.best(rng, stop)


def _primes(number: int) -> list[int]:
    prime = next((divisor for divisor in range(2, number + 1) if number % divisor == 0), None)
    return [] if prime is None else [prime, *_primes(number // prime)]


def _arrays(request: Request) -> Iterator[_Array]:
    runs = request.runs
    needed = {prime for size in request.sizes for prime in _primes(size)}
    if not needed or any(runs % prime for prime in needed):
        return
    # A run's number is written in prime digits, of which the first ones tell its block.
    counts = itertools.pairwise([1, *request.blocks, runs])
    bases = np.array([prime for outer, inner in counts for prime in _primes(inner // outer)])
    digits = np.indices(tuple(bases)).reshape(len(bases), runs)
    words = {prime: _words(prime, int((bases == prime).sum())) for prime in sorted(needed)}
    regular = _Array(
        np.vstack([own @ digits[bases == prime] % prime for prime, own in words.items()]),
        np.repeat(list(words), [len(own) for own in words.values()]),
        (np.zeros(runs, dtype=int), np.arange(runs)),
    )
    yield regular
    if needed != {2}:
        return
    if request.blocks or request.interactions:  # without them, the first start on the whole array is this fold-over
        is_odd = words[2].sum(axis=1) % 2 == 1 if request.held else words[2][:, -1] == 1
        yield replace(regular, columns=regular.columns[is_odd], primes=regular.primes[is_odd])
    if (bases == 2).all() or set(request.sizes) != {2}:
        return
    whole, half = hadamard(runs), hadamard(runs // 2)
    folded = None if half is None else np.kron(half, [[1], [-1]])  # each run is next to its mirror image
    for matrix in (folded, None if whole is None else whole[:, 1:]):
        if matrix is not None:
            first, second = np.triu_indices(runs, 1)
            yield _Array((matrix.T > 0).astype(int), np.full(matrix.shape[1], 2), (first, second))


def _words(prime: int, digits: int) -> Ints:
    """The coefficients of every linear form in the digits, but for multiples of others."""
    words = np.indices((prime,) * digits).reshape(digits, -1).T
    return np.asarray(words[words[np.arange(len(words)), (words > 0).argmax(axis=1)] == 1])


class _FractionSearch:
    """A slot is one prime of one factor, and holds a column."""

    def __init__(self, request: Request, array: _Array) -> None:
        self._request = request
        self._array = array
        slots = [(factor, prime) for factor, size in enumerate(request.sizes) for prime in _primes(size)]
        self._owners, self._primes = np.array(slots).T
        self._options = [np.flatnonzero(self._may_take(*slot)) for slot in slots]
        self.is_possible = all(map(len, self._options)) and len(slots) <= len(array.columns)
        first, second = array.pairs
        self._blocks = np.zeros(len(first))
        for count in request.blocks:
            self._blocks += count * (first * count // request.runs == second * count // request.runs) - 1
        # Interactions of fewer factors are filled up with a last, constant one.
        widest = max(map(len, request.interactions), default=2)
        filled = [(*term, *[-1] * (widest - len(term))) for term in request.interactions]
        self._interactions = np.array(filled, dtype=int).reshape(-1, widest)
        self._is_pair = np.array([len(term) == 2 for term in request.interactions], dtype=bool)

    def best(self, rng: np.random.Generator, stop: Stop) -> Ints:
        columns, (first, second) = self._array.columns, self._array.pairs
        request = self._request
        affordable = int(_MOST_WORK / (len(self._owners) * len(first) * (len(columns) + _OVERHEAD)))
        if not affordable and len(first) > request.runs:  # any columns of a Hadamard matrix are about as good
            return self._layout(np.arange(len(self._owners)))
        starts = _ORDERLY_STARTS + (_MORE_STARTS if request.interactions or request.blocks else _RANDOM_STARTS)
        self._agrees = 1.0 * (columns[:, first] == columns[:, second])
        chosen, least = self._descent(_FIRST_LONG_WORD, None, stop)
        for start in range(1, min(starts, affordable)):
            if stop() or not least[1:].any():
                break
            other, figures = self._descent(_FIRST_LONG_WORD + start, None if start < _ORDERLY_STARTS else rng, stop)
            if is_less(figures, least):
                chosen, least = other, figures
        return self._layout(chosen)

    def _may_take(self, factor: int, prime: int) -> Flags:
        columns = self._array.columns
        allowed: Flags = self._array.primes == prime
        for count in (count for own, count in self._request.held if own == factor):
            allowed &= ~np.ptp(columns.reshape(len(columns), count, -1), axis=2).any(axis=1)
        return allowed

    def _descent(self, depth: int, rng: np.random.Generator | None, stop: Stop) -> tuple[Ints, Floats]:
        """Fill the slots by the first `depth` figures, and then exchange columns by all of them.

        Taking the first column that makes no short word packs in many more factors than taking the best one does.
        """
        chosen = np.full(len(self._owners), -1)
        # A factor's kernel is, for each pair of runs, the sum of the products of its contrasts.
        kernels = np.zeros((len(self._request.sizes) + 1, len(self._blocks)))
        kernels[-1] = 1
        words = np.zeros((LONGEST_WORD + 1, len(self._blocks)))  # for each k, the sum over all products of k kernels
        words[0] = 1
        order = np.argsort([len(options) for options in self._options], kind="stable")
        unchanged = 0
        for step, slot in enumerate(np.tile(order, _MOST_SWEEPS)):
            factor = self._owners[slot]
            for length in range(1, len(words)):
                words[length] -= kernels[factor] * words[length - 1]
            others = (self._owners == factor) & (chosen >= 0) & (np.arange(len(chosen)) != slot)
            height = self._agrees[chosen[others]].prod(axis=0) * self._primes[others].prod() * self._primes[slot]
            apart, alike = (self._figures(words, kernels, factor, kernel) for kernel in (0 * height - 1, height - 1))
            options = self._options[slot]
            if step < len(order):
                options = options if rng is None else rng.permutation(options)
            else:
                options = np.append(chosen[slot], options)
            figures = (self._agrees @ (alike - apart).T)[options] + apart.sum(axis=1)
            best = np.lexsort(figures.T[: depth if step < len(order) else None][::-1])[0]
            unchanged = unchanged + 1 if options[best] == chosen[slot] else 0
            chosen[slot] = options[best]
            kernels[factor] = height * self._agrees[chosen[slot]] - 1
            words[1:] += kernels[factor] * words[:-1]
            if step + 1 >= len(order) and (unchanged + 1 >= len(order) or stop()):
                break
        return chosen, figures[best]

    def _figures(self, words: Floats, kernels: Floats, factor: int, kernel: Floats) -> Floats:
        """(figures, pairs), with this kernel for a factor that `words` leaves out. All are whole numbers.

        In turn: how far the terms and blocks are from orthogonal; words of three factors; the aliasing of the model's
        interactions; longer words; and the interactions that blocks take.
        """
        words = words[1:] + kernel * words[:-1]
        kernels[factor] = kernel
        interactions = kernels[self._interactions].prod(axis=1)
        in_model = interactions.sum(axis=0)
        left_out = words[1] - interactions[self._is_pair].sum(axis=0)
        clashes = np.square(1 + words[0] + in_model + self._blocks)
        return np.vstack([clashes, words[2], in_model * left_out, words[3:], self._blocks * left_out])

    def _layout(self, chosen: Ints) -> Ints:
        layout = np.zeros((self._request.runs, len(self._request.sizes)), dtype=int)
        for factor, prime, column in zip(self._owners, self._primes, chosen, strict=True):
            layout[:, factor] = layout[:, factor] * prime + self._array.columns[column]
        return layout
