"""Rival models as scenarios of one problem. Each term is the sum over the models of (is it this one) x (its term)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.rivals import OfRivals
from ssio_model.expressions.tree import Expr, apply, name, number, total
from ssio_model.numerics.factorisations import square_root
from ssio_model.numerics.whitening import whitening
from ssio_model.problem import Problem
from ssio_model.problem.errors import EarlierRuns, Errors
from ssio_model.problem.parameters import Rivals
from ssio_model.space.sample import sampled_lines

_WELL_CONDITIONED = 30  # Up to here a model's terms are only scaled, which keeps their expressions short.
_MOST_SIZE = 1000  # runs, of the design that sets the scale


def common_basis(problem: Problem) -> Floats:
    """S, for which a typical design has M near the identity. The models' units differ, and they share one basis.

    Raises ModelError if the model's terms are dependent.
    """
    lines = sampled_lines(problem)[0]
    size = np.clip(problem.system.high[SIZE_ROW], 1, _MOST_SIZE)
    basis = whitening([lines], size / max(len(lines), 1), problem.prior, problem.term_names, problem.term_advice)
    lengths = np.linalg.norm(np.linalg.inv(basis), axis=0)
    return np.diag(1 / lengths) if np.linalg.cond(lengths[:, None] * basis) < _WELL_CONDITIONED else basis


def joined(problems: Sequence[Problem], bases: Sequence[Floats], weights: Floats) -> Problem:
    """For problems that differ only in their terms, with one response each. `bases` are from `common_basis`."""
    terms = tuple(len(problem.term_names) for problem in problems)
    width, leader = max(terms), int(np.argmax(terms))
    rivals = Rivals.of([problem.parameters for problem in problems], weights, leader)
    embeddings = [basis @ np.eye(len(basis), width) for basis in bases]
    data = {label: column for problem in problems for label, column in problem.data.items()}
    lines = []
    for model, (problem, embedding) in enumerate(zip(problems, embeddings, strict=True)):
        own = [_term(problem, column, f"\nterm {column} of model {model}", data) for column in range(terms[model])]
        lines.append([_combined(own, shares) for shares in embedding.T])
    each = zip(problems, embeddings, strict=True)
    known = _OfEach(rivals, tuple(partial(_known_lines, problem, embedding) for problem, embedding in each))
    parts = tuple(problem.criterion.in_basis(own) for problem, own in zip(problems, embeddings, strict=True))
    largest = problems[leader]
    return replace(
        largest,
        matrix=largest.matrix @ embeddings[leader],
        criterion=OfRivals(np.eye(width), parts, rivals.columns, terms),
        prior=embeddings[leader].T @ largest.prior @ embeddings[leader],
        own_precision=np.zeros((width, width)),
        terms={column: _chosen(rivals, own) for column, own in enumerate(zip(*lines, strict=True))},
        data=data,
        parameters=replace(rivals, completed=known),
        errors=_errors(problems, embeddings, rivals),
        levels=next((problem.levels for problem in problems if problem.levels is not None), None),
        is_curve=any(problem.is_curve for problem in problems),
        basis=None,
        factors=None,
    )


def _term(problem: Problem, column: int, label: str, data: dict[str, Floats]) -> Expr:
    """One that no blank changes goes into `data`."""
    if column in problem.terms:
        return problem.terms[column]
    values = problem.matrix[:, column]
    if not np.ptp(values):
        return number(float(values[0]))
    data[label] = np.ascontiguousarray(values)
    return name(label)


def _combined(terms: Sequence[Expr], shares: Floats) -> Expr:
    return total([apply("*", number(float(share)), term) for share, term in zip(shares, terms, strict=True) if share])


def _chosen(rivals: Rivals, each: Sequence[Expr]) -> Expr:
    """The expression of whichever model is drawn."""
    parts = []
    for model, (expression, prior) in enumerate(zip(each, rivals.priors, strict=True)):
        own: Mapping[str, Expr] = {}
        if prior:
            own = dict(zip(prior.names, map(name, rivals.names[rivals.columns[model]]), strict=True))
        parts.append(apply("*", name(rivals.names[model]), expression.substitute(own)))
    return total(parts)


def _errors(problems: Sequence[Problem], embeddings: Sequence[Floats], rivals: Rivals) -> Errors | None:
    errors = problems[rivals.leader].errors
    if errors is None:
        return None
    each = [problem.errors for problem in problems if problem.errors]
    if any(not np.array_equal(own.effect_variances, errors.effect_variances) for own in each):
        raise ModelError("models: The blocks must have the same random effects in each of them.")
    if any(own.loadings != errors.loadings for own in each) or any(
        prior and errors.names.intersection(prior.names) for prior in rivals.priors
    ):
        effects = zip(*(own.loadings[0] for own in each), strict=True)
        errors = replace(errors, loadings=(tuple(_chosen(rivals, effect) for effect in effects),))
    if errors.earlier is None:
        return errors
    earlier = [own.earlier for own in each if own.earlier]
    drawn = _OfEach(rivals, tuple(map(partial(partial, _earlier_lines), earlier, embeddings)))
    return replace(errors, earlier=replace(errors.earlier, lines=drawn(rivals.centre[None])[0], drawn=drawn))


@dataclass(frozen=True)
class _OfEach:
    """Lines at each draw, which come from the model that is drawn."""

    rivals: Rivals
    parts: tuple[Callable[[Floats], Floats], ...]  # its own parameters -> (draws, lines, p), or (lines, p) for all

    def __call__(self, draws: Floats) -> Floats:
        models = self.rivals.models_in(draws)
        found = {
            model: self.parts[model](draws[models == model, self.rivals.columns[model]])
            for model in np.unique(models).tolist()
        }
        lines = np.zeros((len(draws), *np.max([own.shape[-2:] for own in found.values()], axis=0)))
        for model, own in found.items():
            lines[models == model, : own.shape[-2]] = own
        return lines


def _known_lines(problem: Problem, embedding: Floats, draws: Floats) -> Floats:
    """Those of the prior, of the padding and of any completed runs."""
    own, width = embedding.shape
    fixed = np.vstack([square_root(problem.precision) @ embedding, np.eye(width)[own:]])
    if not (problem.parameters and problem.parameters.completed):
        return fixed
    completed = problem.parameters.completed(draws) @ embedding
    return np.concatenate([np.broadcast_to(fixed, (len(draws), *fixed.shape)), completed], axis=1)


def _earlier_lines(earlier: EarlierRuns, embedding: Floats, draws: Floats) -> Floats:
    features, loadings = np.split(earlier.at(draws), [len(embedding)], axis=-1)
    return np.concatenate([features @ embedding, loadings], axis=-1)
