"""How the interactions that a formula leaves out would bias its coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.results.study import Runs
from ssio_model.results.summaries.precision import unknown_draws

MOST_ALIASES = 250_000  # coefficients; the JSON holds every one
MOST_ENTRIES = 20_000_000  # of the model matrix with the interactions, over all draws: 160 MB
_ROUNDING = 1e-10  # an alias below this, between columns of equal length, is 0


@dataclass(frozen=True)
class Aliases:
    terms: tuple[str, ...]
    left_out: tuple[str, ...]
    matrix: Floats  # (terms, left out): the share of each left-out coefficient that turns up in each estimate

    def as_dict(self) -> dict[str, dict[str, float]]:
        rows = zip(self.terms, self.matrix.tolist(), strict=True)
        return {term: dict(zip(self.left_out, row, strict=True)) for term, row in rows}


def alias_matrix(fitted: Floats, left_out: Floats, whiten: Callable[[Floats], Floats] | None = None) -> Floats:
    """M^-1 X1' V^-1 X2, for X1 in (..., N, p) and X2 in (..., N, q).

    `whiten` multiplies by a W with W'W = V^-1, where the errors are correlated.
    """
    noise = _ROUNDING * _lengths(left_out)[..., None, :] / _lengths(fitted)[..., None]
    if whiten is not None:
        fitted = whiten(fitted)
        left_out = whiten(left_out)
    span, triangle = np.linalg.qr(fitted)
    aliases = np.linalg.solve(triangle, span.mT @ left_out)
    return np.where(np.abs(aliases) > noise, aliases, 0.0)


def aliases_of(runs: Runs) -> Aliases:
    """For runs that can estimate every term. Raises ModelError, saying why, where there would be too many."""
    terms = runs.problem.term_names
    left_out = runs.fitted.left_out
    if not left_out:
        return Aliases(terms, (), np.zeros((len(terms), 0)))
    if len(terms) * len(left_out) > MOST_ALIASES:
        raise ModelError(
            f"{len(terms):,} terms against {len(left_out):,} interactions are more than the limit of "
            f"{MOST_ALIASES:,} aliases."
        )
    draws = unknown_draws(runs.problem, runs.twins)
    columns = len(terms) + len(left_out)
    if len(draws) * runs.fitted.count * columns > MOST_ENTRIES:
        drawn = f", in {len(draws)} draws of the unknown cells," if len(draws) > 1 else ""
        raise ModelError(
            f"{runs.fitted.count:,} runs of {columns:,} terms and interactions{drawn} are more than the limit of "
            f"{MOST_ENTRIES:,} entries."
        )
    fitted, omitted = np.split(runs.fitted.matrices(draws), [len(terms)], axis=-1)
    problem = runs.problem
    whiten = None
    if errors := problem.errors:
        loadings = [problem.loadings(np.arange(len(runs.twins)))]
        loadings += [errors.earlier.lines[:, -errors.effects :]] if errors.earlier else []
        whiten = errors.decorrelation(
            runs.fitted.labels,
            np.vstack(loadings) if problem.utility is None else None,
            problem.places(np.arange(len(runs.twins))),
        ).apply
    aliases = alias_matrix(fitted, omitted, whiten).mean(axis=0)
    return Aliases(terms, left_out, aliases if runs.fitted.basis is None else _as_written(aliases, runs.fitted.basis))


def _as_written(aliases: Floats, basis: Floats) -> Floats:
    """From the aliases among centred columns to those among the user's own."""
    own = len(aliases)
    back = np.linalg.inv(basis[own:, own:])
    sizes = (np.abs(basis[:own, :own]) @ np.abs(aliases) + np.abs(basis[:own, own:])) @ np.abs(back)
    written = (basis[:own, :own] @ aliases - basis[:own, own:]) @ back
    return np.where(np.abs(written) > _ROUNDING * sizes, written, 0.0)


def _lengths(matrix: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...ij,...ij->...j", matrix, matrix)))
