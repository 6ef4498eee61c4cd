"""What results need to know of the noise and of the differences between blocks."""

from itertools import chain

import numpy as np

from ssio_constraints.wording import listed
from ssio_model.expressions.tree import Expr, apply, number, total
from ssio_model.model.blocks.random_effects import variances_between
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.model.terms.noise import noise_parts
from ssio_model.problem.errors import FIXED, Errors
from ssio_model.results.variation import Variance, Variation
from ssio_model.results.views.wording import figure


def variation_of(spec: Spec, terms: Terms, cells: Cells, errors: Errors | None) -> Variation:
    curve = terms.curve
    is_curve = curve is not None and curve.utility is None
    variances: tuple[Variance, ...] = ()
    if terms.random or spec.noise_texts:
        unit = 1 if curve and curve.link_factors else terms.noise**2
        variances = (*(variances_between(errors, terms, unit) if errors else ()), *noise_parts(terms, spec, cells))
    texts = [f"{text} for {response}" if response else text for response, text in spec.noise_texts.items()]
    return Variation(
        noise=listed(texts) if texts else figure(terms.noise),
        variances=variances,
        lines=tuple(chain(*terms.lines)) if variances else (),
        guesses=tuple(float(guess.evaluate(curve.centre)) for guess in curve.guesses) if curve else (),
        means=curve.means if curve and is_curve else {},
        spreads=_spreads(terms, errors) if errors and is_curve else (),
        random={level: keys.random for level, keys in spec.blocks.items()},
    )


def _spreads(terms: Terms, errors: Errors) -> tuple[Expr, ...]:
    """A loading is the slope of the mean in that effect, over the standard deviation of the run's own error."""
    assert terms.curve is not None
    variances = np.where(errors.effect_variances == FIXED, 0, errors.effect_variances).sum(axis=0)
    spreads = []
    for loadings, deviation in zip(errors.loadings, terms.curve.deviations, strict=True):
        parts = [apply("*", number(one), apply("^", z, number(2))) for one, z in zip(variances, loadings, strict=True)]
        spreads.append(apply("*", apply("sqrt", total(parts)), apply("/", deviation, terms.multiplier)))
    return tuple(spreads)
