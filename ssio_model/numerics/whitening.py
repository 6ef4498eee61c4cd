"""A basis in which a typical design has M near the identity, whatever the user's units."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.numerics.factorisations import square_root, stacked_root
from ssio_model.numerics.generalised_inverse import GeneralisedInverse

_DEPENDENT = 1e-9  # of a column's length; exact dependence leaves about 1e-16
_SAFE_GRAM = 1e-8  # above this least eigenvalue, Cholesky keeps enough digits and is quicker than QR
_MOST_NAMED = 8  # dependent terms in one message
_PARTNER = 1e-7  # a term with a smaller part in a dependence is not named


def whitening(
    parts: Sequence[Floats],
    weight: float,
    prior: Floats,
    names: Sequence[str],
    advice: str = "",
    estimands: Floats | None = None,
) -> Floats:
    """S with S' (prior + weight * sum of x x') S = I, over all the rows in `parts`.

    Raises if the terms are linearly dependent over those rows, since no selection of them can then be regular.
    The message ends with `advice`. If only `estimands` are needed, a dependence that leaves them estimable is allowed,
    and the matrix has a 0 on its diagonal for it.
    """
    total = prior + weight * sum(part.T @ part for part in parts)
    if not np.isfinite(total).all():
        largest = names[int(np.argmax(np.nan_to_num(np.diag(total), nan=np.inf)))]
        raise ModelError(f"The values of {largest} are too large to square. Give it in larger units.")
    lengths = np.sqrt(np.diag(total))
    lengths[lengths == 0] = 1
    unit = total / np.outer(lengths, lengths)
    if not linalg.lapack.dpotrf(unit - _SAFE_GRAM * np.eye(len(unit)))[1]:
        triangle = np.linalg.cholesky(unit).T
    else:
        # Squaring has lost too many digits to tell dependence from poor conditioning.
        scaled = (part * (np.sqrt(weight) / lengths) for part in parts)
        triangle = stacked_root([square_root(prior / np.outer(lengths, lengths)), *scaled], len(lengths)).T
        null = _harmless_dependences(triangle, lengths, names, advice, estimands)
        triangle = stacked_root([triangle, null], len(lengths)).T
    return np.asarray(linalg.solve_triangular(triangle, np.eye(len(lengths))) / lengths[:, None])


def _harmless_dependences(
    triangle: Floats, lengths: Floats, names: Sequence[str], advice: str, estimands: Floats | None
) -> Floats:
    """A row for each null direction. Raises, and names them, if the estimands have a part in any."""
    independent: list[int] = []
    harmless = []
    faults = []
    for column, name in enumerate(names):
        earlier = triangle[:, independent]
        own = triangle[:, column]
        mixture = np.linalg.lstsq(earlier, own)[0]
        if np.linalg.norm(own - earlier @ mixture) > _DEPENDENT:
            independent.append(column)
            continue
        null = np.eye(1, len(names), column)[0]
        null[independent] = -mixture
        null /= np.linalg.norm(null)
        along = GeneralisedInverse(np.zeros((len(names), 0)), (null / lengths)[:, None], lengths)
        if estimands is not None and along.estimates_all(estimands):
            harmless.append(null)
        elif partners := [names[independent[j]] for j in np.flatnonzero(np.abs(mixture) > _PARTNER)]:
            relation = "a multiple" if len(partners) == 1 else "a linear combination"
            faults.append(f"{name} is {relation} of {listed(partners)}")
        else:
            faults.append(f"{name} is zero")
    if len(faults) > _MOST_NAMED:
        faults[_MOST_NAMED - 1 :] = [f"and so on for {len(faults) - _MOST_NAMED + 1:,} more"]
    if faults:
        raise ModelError(
            f"These terms are linearly dependent whatever is selected: in every row that can be selected, "
            f"{'; '.join(faults)}. Remove a term from each such set, or add candidates in which they vary apart."
            + (advice and f" {advice}")
        )
    return np.reshape(harmless, (-1, len(names)))
