"""The study and its analysis in words."""

from collections.abc import Callable, Iterator

import numpy as np

from ssio_constraints.wording import listed
from ssio_model.expressions.external import External
from ssio_model.expressions.tokens import tokenize
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.sections import FactorRange
from ssio_model.model.statement.correlated import Correlated
from ssio_model.model.statement.fit import Fit
from ssio_model.model.statement.python_script import PythonScript
from ssio_model.model.statement.r_script import RScript
from ssio_model.model.statement.script import SHEET
from ssio_model.problem.survey import NONE, RESPONDENT
from ssio_model.results.statement import Statement
from ssio_model.results.views.wording import LIMIT_DIGITS, counted, figure
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted

_MOST_LEVELS = 20


def statement_of(
    fit_to: Callable[[Table, tuple[str, ...]], Fit], sheet: Table, responses: tuple[str, ...]
) -> Statement:
    fit = fit_to(sheet, responses)
    spec = fit.spec
    places = [sheet.resolve(one) for one in spec.correlation.coordinates] if spec.correlation else []
    columns = spec.factors or fit.terms.columns or places
    factors = {column: _values(fit, column) for column in columns}
    model = [] if spec.mean else [("Model", _formula(fit) if fit.has_terms else "a random field with a known mean")]
    if spec.weight is not None:
        model.append(("Weight", spec.weight))
    scripts = {name: one.text() for name, one in (("R", RScript(fit)), ("Python", PythonScript(fit))) if one.can_fit}
    return Statement(factors, model, spec.where, [" ".join(_recording(fit)), " ".join(_fitting(fit))], scripts)


def _formula(fit: Fit) -> str:
    """As it was typed, unless a reader would have to guess its terms."""
    left, _, right = (fit.spec.formula or ".").rpartition("~")
    if any(token.word in (".", "quad") for token in tokenize(right)):
        terms = [":".join(variable.label for variable in term) for term in fit.formula if term]
        right = " + ".join(terms if () in fit.terms.formula else ["0", *terms])
    return f"{left.strip() or ', '.join(fit.responses)} ~ {right.strip()}"


def _values(fit: Fit, column: str) -> str:
    given = (fit.spec.factors or {}).get(column)
    if isinstance(given, FactorRange):
        low, high = (figure(end, LIMIT_DIGITS) for end in given.between)
        return f"{low} to {high}" + (f", in steps of {figure(given.step, LIMIT_DIGITS)}" if given.step else "")
    if given is not None:
        return listed([text_of(level) for level in given], _MOST_LEVELS, last=", ")
    if column in fit.terms.categories or not fit.cells.is_numeric(column):
        return listed(fit.terms.categories.get(column) or fit.sheet.levels(column)[1], _MOST_LEVELS, last=", ")
    numbers = fit.sheet.numbers(column)
    if not (known := numbers[~np.isnan(numbers)].tolist()):
        return "to be measured"
    return f"{figure(min(known), LIMIT_DIGITS)} to {figure(max(known), LIMIT_DIGITS)} in these runs"


def _recording(fit: Fit) -> Iterator[str]:
    spec = fit.spec
    responses = f"{'the column' if len(fit.responses) == 1 else 'the columns'} {listed(map(quoted, fit.responses))}"
    if spec.family == CHOICE:
        copied = "the run sheet"
        if len(spec.blocks) > 1:
            yield "Give each respondent one version, at random, and each version to equally many."
            copied = "that version's lines of the run sheet"
        yield f"Copy {copied} for each respondent, and number the copies in a column {quoted(RESPONDENT)}."
        if spec.none:
            yield f'The line with a 1 in the column {quoted(NONE)} is the option "none of these".'
        yield f"In {responses}, enter 1 for each option that is chosen, and 0 for the others."
    elif spec.family == "binomial" and not fit.counts_failures:
        outcome = "1 for a success and 0 for a failure" if spec.weight is None else "the share of successes"
        yield f"Enter {outcome} in {responses} of the run sheet."
    else:
        outcome = "count, divided by its weight," if spec.family == "poisson" and spec.weight is not None else "result"
        yield f"Enter each run's {outcome} in {responses} of the run sheet."
    if unknown := list(fit.cells.columns(free=False)):
        yield f"Fill in the blanks of {listed(unknown)} with the values that the runs turn out to have."
    if completed := fit.cells.levels.completed:
        apart = ", with block numbers of their own" if any(not keys.by for keys in spec.blocks.values()) else ""
        yield f"Add the {counted(len(completed), 'completed run')} and their results{apart}."
    yield f"Leave the result of a lost run blank, and save the sheet as {SHEET}."


def _fitting(fit: Fit) -> Iterator[str]:
    spec = fit.spec
    is_mixed = bool(fit.random_blocks or fit.random_effects)
    shifts = listed(fit.shifted_blocks)
    if spec.correlation:
        yield from Correlated(fit, spec.correlation).sentences()
    elif isinstance(spec.mean, External) and not fit.random_effects:
        yield "Estimate the parameters by fitting the Pyomo model to the results, as pyomo.contrib.parmest does."
    elif spec.mean and is_mixed:
        yield f"Fit the mean as a nonlinear mixed model{shifts and f', with a random shift for each {shifts}'}."
    elif spec.mean:
        reweighted = "" if spec.family == "normal" else f", reweighted in each pass for the {spec.family} variance"
        yield f"Fit the mean by nonlinear least squares{reweighted}, starting from the guesses."
    elif spec.family == CHOICE:
        yield "Fit a conditional logit, in which each respondent's question is a stratum."
        if spec.none:
            yield 'For "none of these", every term of the formula is 0, and one more term, `none`, is 1.'
    elif not fit.is_linear:
        yield f"Fit a generalised linear model of the {spec.family} family, with the {fit.link} link."
        if is_mixed:
            yield f"Make it a mixed model{shifts and f', with a random effect for each {shifts}'}."
    elif is_mixed:
        yield f"Fit a mixed model by REML{shifts and f', with a random effect for each {shifts}'}."
        yield "Runs in one block share an error, so ordinary least squares would give the wrong standard errors."
        yield "With few blocks, take the tests from R: those of statsmodels assume that there are many."
    else:
        yield f"Fit the model by {'weighted' if spec.weight or spec.noise_texts else 'ordinary'} least squares."
    for block, effects in fit.random_effects.items():
        names = listed([one.name for one in effects])
        apart = ", independent of each other" * (len(effects) > 1)
        yield f"Give each {block} its own random {'deviation in' if spec.mean else 'coefficient for'} {names}{apart}."
    if spec.noise_texts:
        again = ", taken from the fitted mean in each pass" * ("mean" in str(spec.noise))
        yield f"The noise is not the same throughout, so weight each result by 1 over the square of its own{again}."
    if fit.fixed_blocks and spec.family != CHOICE:
        yield f"Each {listed(fit.fixed_blocks)} has a fixed effect."
        if len(fit.fixed_blocks) > 1:
            yield "A fit may call some of those redundant, which does no harm to the terms' estimates and tests."
    if fit.centred_terms:
        yield (
            "Some columns lie far from 0, so the code centres them. The fitted values stay the same, but a term that "
            "is part of a higher one then has another coefficient."
        )
    elif spec.scale != "none":
        yield "The code scales the columns as the design did, so its coefficients are those of this report."
    if len(fit.responses) > 1 and not (spec.mean or fit.counts_failures):
        yield "Fit each response in the same way."
    if spec.estimand:
        yield f"Put the estimates into {spec.estimand}, and take its standard error by the delta method."
    if spec.prior is not None:
        yield "The fit reads the data alone. The design also counted on a prior, which a Bayesian fit would add."
