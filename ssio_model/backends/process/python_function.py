"""A Python function as the mean. Its derivatives are central differences, unless the user gives a Jacobian."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.external import External, Fault

_STEPS = 10.0 ** -np.arange(2, 9)  # to try in each parameter, as shares of its size
_AGREED = 1e-6  # The longest step whose gradient is this near the next one's is taken, since it magnifies noise least.
_WRONG = 1e-2  # A gradient or a mean that is off by this share is refused.
_INPUT_STEP = 1e-4  # as a share of the distance from the input's low end, since doses span decades
_KEPT_NUMBERS = 5_000_000  # of results: more trades memory for calling again
_LOCK = threading.RLock()  # The user's code, like some of SciPy's integrators, may not be safe in threads.

_Found = tuple[Floats, dict[int, Fault]]


class _CallError(Exception):
    """Its text is the cause of a `Fault`."""


@dataclass(frozen=True)
class Argument:
    """A column that the function reads."""

    name: str
    levels: tuple[str, ...] = ()  # of a category
    ends: tuple[float, float] | None = None  # of its free cells, if they are continuous


class PythonFunction(External):
    failure = "fails"
    advice = "Mend it, or keep away from such settings with the factors' ranges or `where`."
    most_trials = 200

    def __init__(
        self,
        mean: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        arguments: Sequence[Argument],
        sizes: Mapping[str, float],
    ) -> None:
        """`sizes` has each parameter's least size, for the steps near 0. Call `calibrate` before anything else."""
        self._mean = mean
        self._jacobian = jacobian
        self._arguments = arguments
        self._sizes = np.array(list(sizes.values()))
        self._steps = np.full(len(sizes), _STEPS[0])
        self._kept: dict[bytes, _Found] = {}
        self._kept_numbers = 0
        name = getattr(mean, "__name__", "")
        self.subject = f"the function {name}" if name.isidentifier() else "the function given as `mean`"
        self.inputs = tuple(argument.name for argument in arguments)
        self.levels = {argument.name: argument.levels for argument in arguments if argument.levels}
        self.parameters = tuple(sizes)
        self.outputs = ()
        self.start = np.full(len(arguments), np.nan)

    def calibrate(self, sample: Floats, guesses: Floats) -> None:
        """Learn the outputs and the steps from a sample of the inputs, and refuse a function that would mislead."""
        sample = np.unique(sample, axis=0)
        alone = {}
        faults = []
        for place, row in enumerate(sample):
            try:
                alone[place] = self._finite(self._means(row[None], guesses))
            except _CallError as error:
                faults.append(_fault(error))
        if not alone:
            raise self.error(np.append(sample[0], guesses), faults[0]) from faults[0].raised
        sample = sample[list(alone)]
        self.errors = np.ones(len(self.outputs))
        try:
            together = self._means(sample, guesses)
        except _CallError as error:
            raise self._needs_arrays(len(sample), error) from error.__cause__
        scales = np.maximum(np.abs(together).max(axis=0), np.finfo(float).tiny)
        if not (np.abs(together - np.vstack(list(alone.values()))) <= _WRONG * scales).all():
            raise ModelError(
                f"What {self.subject} returns for a setting changes from call to call, or with the other settings in "
                "the call. It must be a mean, with no random error. Start an integration at a fixed time, such as 0, "
                "and not at the first time in the array."
            )
        self._choose_steps(sample, guesses, scales)

    def solved(self, settings: Floats) -> _Found:
        count = len(self.inputs)
        values = np.zeros((len(settings), self.size))
        faults: dict[int, Fault] = {}
        # The function gets each distinct setting once, and in rising order, as integrators want their times.
        distinct, position = np.unique(np.roll(settings, -count, axis=1), axis=0, return_inverse=True)
        draws, columns = np.hsplit(distinct, [len(self.parameters)])
        firsts = np.flatnonzero(np.r_[len(draws) > 0, (draws[1:] != draws[:-1]).any(axis=1)]).tolist()
        for first, last in pairwise([*firsts, len(draws)]):
            values[first:last], own = self._remembered(columns[first:last], draws[first])
            faults |= {first + place: fault for place, fault in own.items()}
        faulty = np.flatnonzero(np.isin(position, list(faults))).tolist()
        return values[position], {place: faults[position[place]] for place in faulty}

    def slopes(self, settings: Floats, weights: Floats) -> Floats:
        """A difference is one-sided at the end of a range, and beside a setting that has no value."""
        slopes = np.zeros((len(settings), len(self.inputs)))
        ends = {column: one.ends for column, one in enumerate(self._arguments) if one.ends}
        moved = np.tile(settings, (1 + 2 * len(ends), 1, 1))
        for place, (column, (low, high)) in enumerate(ends.items()):
            here = settings[:, column]
            reach = np.maximum(here - low, _INPUT_STEP * (high - low)) if high - low < np.inf else np.abs(here) + 1
            moved[2 * place + 1 :][:2, :, column] = np.clip(here + np.outer([-1, 1], _INPUT_STEP * reach), low, high)
        values, faults = self.solved(moved.reshape(-1, settings.shape[1]))
        sums = (values.reshape(len(moved), *weights.shape) * weights).sum(axis=2)
        for side, row in (divmod(place, len(settings)) for place in faults):
            sums[side, row], moved[side, row] = sums[0, row], settings[row]
        for place, column in enumerate(ends):
            below, above = 2 * place + 1, 2 * place + 2
            width = moved[above, :, column] - moved[below, :, column]
            np.divide(sums[above] - sums[below], width, out=slopes[:, column], where=width > 0)
        return slopes

    def _choose_steps(self, sample: Floats, guesses: Floats, scales: Floats) -> None:
        given = None
        with suppress(_CallError):  # A Jacobian that fails is reported where a design needs it.
            given = self._given_gradients(sample, guesses) / scales[:, None] if self._jacobian else None
        for place, parameter in enumerate(self.parameters):
            tried = np.full((len(_STEPS), len(sample), len(scales)), np.nan)
            for row, step in enumerate(_STEPS):
                with suppress(_CallError):
                    tried[row] = self._difference(sample, guesses, place, step) / scales
            usable = np.isfinite(tried).any(axis=(0, 2))
            if not np.nan_to_num(tried := tried[:, usable]).any():
                continue
            doubts = np.array([_disagreement(longer, shorter) for longer, shorter in pairwise(tried)])
            best = int(np.maximum(doubts, _AGREED).argmin())
            self._steps[place] = _STEPS[best]
            if doubts[best] > _WRONG and not self._jacobian:
                raise ModelError(
                    f"No derivative of {self.subject} in {parameter} can be found, since its values are too rough. "
                    "Tighten its tolerances, such as an integrator's rtol and atol, or give a `jacobian`."
                )
            off = 0.0 if given is None else _disagreement(tried[best], given[usable, :, place])
            if _WRONG + 10 * doubts[best] < off < np.inf:
                raise ModelError(
                    f"jacobian: Its derivative in {parameter} differs by {off:.0%} from how {self.subject} changes. "
                    f"The columns of an array are {listed(self.parameters)}, in that order."
                )

    def _remembered(self, columns: Floats, draw: Floats) -> _Found:
        key = draw.tobytes() + columns.tobytes()
        with _LOCK:
            if key not in self._kept:
                if self._kept_numbers > _KEPT_NUMBERS:
                    self._kept, self._kept_numbers = {}, 0
                self._kept[key] = self._vectors(columns, draw)
                self._kept_numbers += columns.size + len(columns) * self.size + self.most_trials
            return self._kept[key]

    def _vectors(self, columns: Floats, draw: Floats) -> _Found:
        """Where a call raises, it is halved until the settings at fault are found."""
        try:
            means = self._means(columns, draw)
            if self._jacobian:
                gradients = self._given_gradients(columns, draw)
            else:
                gradients = np.dstack([self._difference(columns, draw, *each) for each in enumerate(self._steps)])
        except _CallError as error:
            if len(columns) == 1:
                return np.zeros((1, self.size)), {0: _fault(error)}
            half = len(columns) // 2
            (first, faults), (second, later) = (self._vectors(part, draw) for part in np.split(columns, [half]))
            if not faults and not later:
                raise self._needs_arrays(len(columns), error) from error.__cause__
            return np.vstack([first, second]), faults | {half + place: fault for place, fault in later.items()}
        vectors = np.hstack([means, gradients.reshape(len(columns), -1)])
        faults = {}
        for place in np.flatnonzero(~np.isfinite(vectors).all(axis=1)).tolist():
            faults[place] = Fault(_not_finite(means[place]) or "its gradient in the parameters is not finite")
            vectors[place] = 0
        return vectors, faults

    def _difference(self, columns: Floats, draw: Floats, place: int, share: float) -> Floats:
        step = share * max(abs(draw[place]), self._sizes[place]) * (np.arange(len(draw)) == place)
        with np.errstate(all="ignore"):
            return np.asarray(
                (self._means(columns, draw + step) - self._means(columns, draw - step)) / (2 * step[place])
            )

    def _means(self, columns: Floats, draw: Floats) -> Floats:
        """(m, outputs)."""
        returned = self._called(self._mean, "it", columns, draw)
        by_output = (
            {str(key): one for key, one in returned.items()} if isinstance(returned, Mapping) else {"": returned}
        )
        if not by_output or set(by_output) != set(self.outputs or by_output):
            raise _CallError("it must return the same responses every time, and at least one")
        self.outputs = self.outputs or tuple(by_output)
        return np.column_stack([_numbers(by_output[output], (len(columns),), "it") for output in self.outputs])

    def _given_gradients(self, columns: Floats, draw: Floats) -> Floats:
        """(m, outputs, parameters)."""
        assert self._jacobian is not None
        who = "its `jacobian`"
        returned = self._called(self._jacobian, who, columns, draw)
        parts = []
        for own in [returned] if self.outputs == ("",) else _entries(returned, self.outputs):
            if isinstance(own, Mapping):  # A constant derivative may be one number.
                each = (one if np.ndim(one) else [one] * len(columns) for one in _entries(own, self.parameters))
                parts.append(np.column_stack([_numbers(one, (len(columns),), who) for one in each]))
            else:
                parts.append(_numbers(own, (len(columns), len(draw)), who))
        return np.stack(parts, axis=1)

    def _called(self, function: Callable[..., Any], who: str, columns: Floats, draw: Floats) -> Any:
        given: dict[str, Any] = dict(zip(self.parameters, draw.tolist(), strict=True))
        for argument, column in zip(self._arguments, columns.T, strict=True):
            if argument.levels and not column.all():
                raise _CallError(f"{argument.name} takes only {listed(argument.levels)}")
            given[argument.name] = (
                np.take(argument.levels, column.astype(int) - 1) if argument.levels else column.copy()
            )
        try:
            with _LOCK, np.errstate(all="ignore"):
                return function(**given)
        except Exception as error:
            raise _CallError(f"{who} raised {type(error).__name__}: {error}") from error

    @staticmethod
    def _finite(means: Floats) -> Floats:
        if cause := _not_finite(means):
            raise _CallError(cause)
        return means

    def _needs_arrays(self, count: int, error: _CallError) -> ModelError:
        return ModelError(
            f"Given {count} settings at once, {self.subject} fails: {str(error).rstrip('.')}. It works on each alone. "
            "Each column comes as an array, whose values may repeat, so loop over them or use numpy.vectorize."
        )


def _fault(error: _CallError) -> Fault:
    return Fault(str(error), raised=error.__cause__ if isinstance(error.__cause__, Exception) else None)


def _not_finite(means: Floats) -> str:
    return next((f"it returned {value}" for value in means[~np.isfinite(means)]), "")


def _disagreement(first: Floats, second: Floats) -> float:
    """As a share of the largest entry. It is infinite where nothing can be told."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(first - second).max() / np.abs(first).max(), nan=np.inf, posinf=np.inf))


def _entries(returned: Any, keys: Sequence[str]) -> list[Any]:
    if not isinstance(returned, Mapping) or not set(keys) <= set(returned):
        raise _CallError(f"its `jacobian` must return a dict with {listed(keys)}")
    return [returned[key] for key in keys]


def _numbers(returned: Any, shape: tuple[int, ...], who: str) -> Floats:
    """Axes of length 1 may be missing or spare."""
    try:
        array = np.ma.asarray(returned)
    except ValueError:
        raise _CallError(f"{who} returned lists of unequal lengths") from None
    if array.dtype.kind not in "biuf":
        what = "complex numbers" if array.dtype.kind == "c" else "None" if returned is None else type(returned).__name__
        raise _CallError(f"{who} returned {what}, and not an array of real numbers")
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise _CallError(f"{who} returned the shape {array.shape}, and not {shape}, which has a row for each setting")
    return np.asarray(np.ma.filled(array.astype(float), np.nan)).reshape(shape)
