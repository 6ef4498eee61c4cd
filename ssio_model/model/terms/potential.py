"""From the key `potential` to more terms, each with a prior (DuMouchel and Jones, 1994)."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import apply
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.restrictions.where import Where
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.model.terms.term_reader import TermReader


def with_potential(own: Terms, spec: Spec, cells: Cells, where: Where) -> Terms:
    """The formula's columns, and then the potential ones.

    Those are coded so that one prior suits them all: numbers run from -1 to 1, and contrasts have a mean square of 1.
    """
    assert spec.potential is not None
    faults = Faults()
    coded = spec.model_copy(update={"formula": spec.potential.terms, "scale": "range", "contrasts": "orthogonal"})
    reader = TermReader(coded, cells, faults, lambda terms: np.eye(len(terms.names)), None, own.formula)
    faults.raise_any()
    with faults.under("potential"):
        every = reader.terms(where)
        if len(every.names) == len(own.names):
            raise ModelError("The formula already has every one of these terms.")
    faults.raise_any()
    new = slice(len(own.names), None)
    columns = every.expressions[new]
    curve = own.curve
    if curve:  # Their coefficients are guessed to be 0, so the runs keep their weights.
        (factor,) = curve.link_factors or (None,)
        regressors = [apply("*", factor, column) for column in columns] if factor else columns
        linear = curve.linear and (*curve.linear, *columns)
        curve = replace(curve, regressors=(*curve.regressors, *regressors), linear=linear)
    expressions = tuple(apply("*", curve.slope, column) for column in columns) if curve else columns
    return replace(
        own,
        names=(*own.names, *every.names[new]),
        whole_terms=(*own.whole_terms, *every.whole_terms[new]),
        expressions=(*own.expressions, *expressions),
        columns=every.columns,
        categories=every.categories,
        dummies={**every.dummies, **own.dummies},
        curve=curve,
        basis=None if own.basis is None else linalg.block_diag(own.basis, np.eye(len(columns))),
        written=own.written and (*own.written, *columns),
        own=own,
    )
