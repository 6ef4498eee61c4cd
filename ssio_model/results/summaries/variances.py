"""How precisely a design estimates the variances between its blocks, and those of its noise.

The information on the logarithms of two variances is half the trace of V^-1 A V^-1 B, where A and B are their parts of
V. That is for maximum likelihood. Whether one can be estimated at all is judged after the terms have taken their share.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import ZERO, Expr
from ssio_model.numerics.shared_errors import Decorrelation
from ssio_model.problem.correlation import lower_root
from ssio_model.results.study import Runs, Study
from ssio_model.results.variation import Variance
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import ESTIMATE_DIGITS, figure
from ssio_model.tables.text import quoted

_MOST_LINKED = 2000  # lines that share errors, whose covariance is written out
_NO_INFORMATION = 1e-9  # an eigenvalue, where each variance's own information is 1
_LOST = 1e-4  # the part of a variance in such a direction that makes it inestimable


class VarianceErrors:
    """At the centre of any prior, and with any completed runs. `relative` is infinite for one that is lost."""

    def __init__(self, study: Study, runs: Runs) -> None:
        self._variances = study.variation.variances
        self.relative: dict[str, float] = {}
        self.warnings: list[str] = []
        if not self._variances:
            return
        try:
            errors = _relative_errors(*_information(study, runs))
        except ModelError as error:
            self.warnings.append(str(error))
            return
        self.relative = {one.name: error for one, error in zip(self._variances, errors.tolist(), strict=True)}
        for verb, is_so in (("can't", np.isinf(errors)), ("can barely", np.isfinite(errors) & (errors > 1))):
            if names := [quoted(name) for name in compress(self.relative, is_so)]:
                self.warnings.append(
                    f"These runs {verb} estimate the variance{'s' * (len(names) > 1)} {listed(names)}. The criterion "
                    "takes every variance as known. Hold those at their guesses in the analysis, or ask for more "
                    "different runs, as `spacing` does."
                )

    @property
    def fields(self) -> dict[str, dict[str, float]]:
        each = zip(self._variances, self.relative.values(), strict=False)
        return {one.name: {"value": one.value, "standard_error": one.value * share} for one, share in each}

    def grids(self) -> list[Grid]:
        fields = self.fields
        columns = [
            Column("variance", list(fields), numeric=False),
            Column("value", [figure(own["value"], ESTIMATE_DIGITS) for own in fields.values()]),
            Column("standard error", [figure(own["standard_error"], ESTIMATE_DIGITS) for own in fields.values()]),
            relative_column(list(self.relative.values())),
        ]
        return [Grid(columns, ["These are for maximum likelihood, with many blocks."])] if fields else []


def relative_column(shares: Sequence[float]) -> Column:
    return Column("relative", [f"{100 * share:.1f}%" if np.isfinite(share) else "-" for share in shares])


def relative_to_guesses(study: Study, errors: Floats) -> Floats:
    """Infinite for a guess of 0. There are none for a linear model, which has no guesses."""
    guesses = np.abs(study.variation.guesses)
    shares = np.full(len(guesses), np.inf)
    np.divide(errors[: len(guesses)], guesses, out=shares, where=guesses > 0)
    return shares


def _information(study: Study, runs: Runs) -> tuple[Floats, Floats]:
    """On the logarithms of the variances: in all, and in what the terms leave."""
    variances = study.variation.variances
    fitted = runs.fitted
    errors = runs.problem.errors
    responses = runs.problem.responses
    is_seen = np.zeros((len(fitted.has_weight), responses), dtype=bool)
    is_seen[fitted.has_weight] = fitted.observed
    values = fitted.values
    features, loadings = np.split(_lines(study.variation.lines, values, is_seen), [len(study.problem.term_names)], 1)
    shares = _lines(
        [(one.shares or (ZERO,) * responses)[at] for at in range(responses) for one in variances], values, is_seen
    )
    labels = fitted.labels[np.nonzero(is_seen)[0]] if errors and errors.levels else np.zeros((len(shares), 0), int)
    between = errors.effect_variances if errors else np.zeros((0, loadings.shape[1]))
    own_errors = _correlations(runs, is_seen, labels)
    independent = Decorrelation(labels, between, loadings, None if own_errors is None else lower_root(own_errors))
    lengths = np.linalg.norm(features, axis=0)
    span = independent.transposed(linalg.orth(independent.apply(features / np.where(lengths > 0, lengths, 1))))
    whole = np.zeros((len(variances),) * 2)
    crossed = np.zeros_like(whole)
    in_span = np.zeros((len(variances), span.shape[1], span.shape[1]))
    is_one_field = errors and errors.correlation and errors.correlation.level is None
    for own in _linked(np.zeros((len(labels), 1), dtype=int) if is_one_field else labels):
        within = np.eye(len(own)) if own_errors is None else own_errors[np.ix_(own, own)]
        parts = np.array([*_parts(variances, labels[own], between, loadings[own], shares[own], within)])
        local = np.array([np.unique(level, return_inverse=True)[1] for level in labels[own].T], dtype=int)
        own_root = None if own_errors is None else lower_root(within)
        root = Decorrelation(local.reshape(-1, len(own)).T, between, loadings[own], own_root).apply(np.eye(len(own)))
        whitened, spanned = root @ parts @ root.T, parts @ span[own]
        whole += np.tensordot(whitened, whitened, ((1, 2), (1, 2)))
        crossed += np.tensordot(root @ spanned, root @ spanned, ((1, 2), (1, 2)))
        in_span += span[own].T @ spanned
    return whole / 2, (whole - 2 * crossed + np.tensordot(in_span, in_span, ((1, 2), (1, 2)))) / 2


def _lines(expressions: Sequence[Expr], values: Mapping[str, Floats], is_seen: Flags) -> Floats:
    found = np.column_stack([np.broadcast_to(one, len(is_seen)) for one in Tape(expressions).evaluate(values)])
    return np.asarray(found.reshape(*is_seen.shape, -1)[is_seen])


def _correlations(runs: Runs, is_seen: Flags, labels: Ints) -> Floats | None:
    """Of the lines' own errors, which are taken as known. None where those are independent."""
    problem = runs.problem
    if problem.errors is None or (correlation := problem.errors.correlation) is None:
        return None
    places = problem.places(np.arange(len(problem.matrix)))
    assert places is not None
    owners, responses = np.nonzero(is_seen)
    found = correlation.covariance(places)[np.ix_(owners, owners)] * (responses[:, None] == responses)
    level = correlation.level
    return np.asarray(found if level is None else found * (labels[:, level, None] == labels[:, level]))


def _linked(labels: Ints) -> list[Ints]:
    """Sets of lines that share no error with any other."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    lines = np.arange(len(labels))
    if not labels.size:
        return np.array_split(lines, len(lines) // 50 + 1)
    firsts = [np.unique(own, return_index=True, return_inverse=True)[1:] for own in labels.T]
    leaders = np.concatenate([first[block] for first, block in firsts])
    links = coo_array((np.ones(len(leaders)), (np.tile(lines, len(firsts)), leaders)), shape=(len(lines),) * 2)
    sets = csgraph.connected_components(links, directed=False)[1]
    if (sizes := np.bincount(sets)).max() > _MOST_LINKED:
        raise ModelError(f"The variances get no standard errors, since blocks link more than {_MOST_LINKED:,} runs.")
    return np.split(np.argsort(sets, kind="stable"), np.cumsum(sizes)[:-1])


def _parts(
    variances: Sequence[Variance], labels: Ints, between: Floats, loadings: Floats, shares: Floats, within: Floats
) -> Iterator[Floats]:
    for place, one in enumerate(variances):
        if one.level is None:
            yield within * (shares[:, place, None] + shares[:, place]) / 2
        else:
            own = loadings[:, one.effects] * np.sqrt(between[one.level, one.effects])
            yield own @ own.T * (labels[:, one.level, None] == labels[:, one.level])


def _relative_errors(information: Floats, left: Floats) -> Floats:
    """Variances that are only told apart together still take their share from the others."""
    scales = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    sizes, directions = np.linalg.eigh(left / np.outer(scales, scales))
    is_lost = np.linalg.norm(directions[:, sizes < _NO_INFORMATION], axis=1) > _LOST
    covariance = np.linalg.pinv(information / np.outer(scales, scales), _NO_INFORMATION, hermitian=True)
    return np.where(is_lost, np.inf, np.sqrt(np.abs(covariance.diagonal())) / scales)
