"""From the `criterion` key to a criterion, and finding terms by the names that a user gives them."""

from collections.abc import Callable, Mapping

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.mean_information import MeanInformation
from ssio_model.criteria.scenarios import Predicted
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.given_runs.given_tables import known_rows
from ssio_model.model.prediction.responses import Region
from ssio_model.model.schema.sections import SubsetCriterion
from ssio_model.model.terms.contrasts import INTERCEPT
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.model.terms.whole_table import CandidateRegion
from ssio_model.problem.parameters import Parameters
from ssio_model.tables.text import fold, plain, quoted

_MOST_PREDICTIONS = 20_000  # points of the region under a prior, each of which is worked out for every draw
_OF_COEFFICIENTS: dict[str, type[Criterion]] = {
    "A": Trace,
    "D": Determinant,
    "E": LargestEigenvalue,
    "T": MeanInformation,
}


def plain_criterion(terms: Terms, region: Region | CandidateRegion, letter: str) -> Criterion:
    if letter in _OF_COEFFICIENTS:
        return _of_coefficients(terms, letter, list(range(len(terms.names))))
    if terms.curve and terms.curve.utility is not None:
        raise ModelError("An option of a choice experiment has no response of its own to predict.")
    criterion = Trace(region.root) if letter == "I" else LargestVariance(region.points.T)
    if terms.curve and terms.curve.parameters:
        assert isinstance(region, Region)  # a table in partitions takes no curve
        return _over_prior(criterion, terms, terms.curve.parameters, region)
    if not criterion.combinations.any():
        raise ModelError(f"Every term is 0 throughout the region, so {letter} is 0 for any design.")
    return criterion


def _of_coefficients(terms: Terms, letter: str, chosen: list[int]) -> Criterion:
    combinations = terms.combinations(np.eye(len(terms.names))[:, chosen])
    if letter == "D" and terms.basis is not None:
        # They may be all but parallel. Mixing them by a matrix of determinant 1 parts them, and leaves D as it is.
        combinations = combinations @ np.linalg.inv(combinations[chosen])
        combinations[chosen] = np.eye(len(chosen))
    return _OF_COEFFICIENTS[letter](combinations)


def _over_prior(central: Criterion, terms: Terms, parameters: Parameters, region: Region) -> Criterion:
    values, weights = region.settings(for_maximum=not central.smooth)
    if len(weights) > _MOST_PREDICTIONS:
        raise ModelError(
            f"With a prior on the parameters, I and G take at most {_MOST_PREDICTIONS:,} points, and the region has "
            f"{len(weights):,}. Give a smaller `region` table."
        )
    responses = len(terms.expressions) // len(terms.names)
    weights = weights / responses if central.smooth else np.ones(len(weights))
    gradients = known_rows(terms.expressions, terms, values, weights)
    return Predicted(gradients(parameters.centre[None])[0].T, central, gradients)


def read_criterion(
    given: str | SubsetCriterion, terms: Terms, region: Region | CandidateRegion, differences: Callable[[str], Floats]
) -> tuple[Criterion, str, str]:
    """The criterion, its letter, and its description. `differences` is `HypothesisReader.differences`."""
    if isinstance(given, str):
        return plain_criterion(terms, region, given), given, given
    if given.pairwise is not None:
        return Trace(differences(given.pairwise)), "pairwise", f"pairwise of {plain(given.pairwise)}"
    if given.c is not None:
        weights = by_term(given.c, terms)
        if not weights.any():
            raise ModelError("Every weight of c is 0.")
        return Trace(terms.combinations(weights[:, None])), "c", f"c: {_combination(weights, terms)}"
    letter = "A" if given.A else "D"
    faults = Faults()
    chosen = set()
    for typed in given.A or given.D or ():
        with faults.under():
            chosen.update(find_terms(typed, terms))
    faults.raise_any("The list of terms")
    criterion = _of_coefficients(terms, letter, sorted(chosen))
    names = [terms.names[position] for position in sorted(chosen)]
    return criterion, letter, f"{letter} of {listed(names, last=', ')}"


def by_term(given: Mapping[str, float] | tuple[float, ...], terms: Terms, *, all_levels: bool = False) -> Floats:
    """A number for each term, 0 where none is given. With `all_levels`, one name may stand for all its levels."""
    if isinstance(given, tuple):
        if len(given) != len(terms.names):
            raise ModelError(
                f"Give {len(terms.names)} values, not {len(given)}: one for each of {listed(terms.names)}."
            )
        return np.array(given)
    numbers = np.full(len(terms.names), np.nan)
    faults = Faults()
    for typed, number in given.items():
        with faults.under():
            positions = find_terms(typed, terms)
            if len(positions) > 1 and not all_levels:
                several = listed(terms.names[position] for position in positions)
                raise ModelError(f"{quoted(typed)} has several coefficients. Name one of them: {several}.")
            if not np.isnan(numbers[positions]).all():
                raise ModelError(f"The term {quoted(typed)} is given twice.")
            numbers[positions] = number
    faults.raise_any("The list of terms")
    return np.where(np.isnan(numbers), 0, numbers)


def find_terms(typed: str, terms: Terms) -> list[int]:
    """The position of the term of that name, or those of all the levels of a categorical one."""
    if typed in terms.names:
        return [terms.names.index(typed)]
    wanted = _key(INTERCEPT if fold(typed) in ("1", "(intercept)") else typed)
    for names in (terms.names, terms.whole_terms):
        if found := [position for position, name in enumerate(names) if _key(name) == wanted]:
            return found
    raise ModelError(f"There is no term {quoted(typed)}. {suggestion(typed, terms.names, 'terms')}")


def _key(name: str) -> list[str]:
    """The same for a:b and b:a, for x^2 and I(x**2), and for x and C(x)."""
    parts = fold(name).replace("`", "").replace("**", "^").split(":")
    return sorted(part[2:-1] if part.startswith(("i(", "c(")) and part.endswith(")") else part for part in parts)


def _combination(weights: Floats, terms: Terms) -> str:
    parts = [
        ("- " if weight < 0 else "+ ") + ("" if abs(weight) == 1 else f"{abs(weight):.6g} ") + plain(name)
        for weight, name in zip(weights.tolist(), terms.names, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
