"""Whether a design can check its own model: its degrees of freedom for pure error and for lack of fit."""

from collections.abc import Collection, Mapping

import numpy as np

from ssio_constraints.wording import listed
from ssio_model.criteria.freedom import pure_error
from ssio_model.problem.errors import FIXED
from ssio_model.problem.needs import COUNTED_SETTINGS
from ssio_model.problem.replication import KINDS
from ssio_model.problem.slots import ORDER
from ssio_model.results.study import Study
from ssio_model.results.summaries.power import PowerAnalysis
from ssio_model.results.views.elements import Column, Element, Grid, Note

Checks = Mapping[str, int | None]  # for each of `KINDS`; None where the runs can't estimate every term
_SUGGESTED = 2  # degrees of freedom, in the advice


def checks_of(analyses: Collection[PowerAnalysis]) -> dict[str, int | None]:
    """With rival models, a replicate is one under all of them, and lack of fit is the least that any has."""
    first = next(iter(analyses))
    pure = first.pure_error
    if len(analyses) > 1:
        settings = np.column_stack([one.keys[:, 0] for one in analyses])
        pure = pure_error(np.unique(settings, axis=0, return_inverse=True)[1], first.keys[:, 1:])
    left = [one.lack_of_fit + one.pure_error for one in analyses if one.lack_of_fit is not None]
    return dict(zip(KINDS, (pure, max(min(left) - pure, 0) if len(left) == len(analyses) else None), strict=True))


def asked_of(study: Study) -> dict[str, int]:
    return study.problem.replication.wanted if study.problem.replication else {}


def check_fields(study: Study, checks: Checks) -> dict[str, dict[str, float]]:
    return {kind: {"reached": checks[kind] or 0, "at_least": asked} for kind, asked in asked_of(study).items()}


def missed_checks(study: Study, checks: Checks) -> list[str]:
    return [
        f"{_words(kind)} has {checks[kind] or 0:,} degrees of freedom, and the target is at least {asked:,}."
        for kind, asked in asked_of(study).items()
        if (checks[kind] or 0) < asked
    ]


def check_grids(study: Study, checks: Checks | None = None) -> list[Grid]:
    """Without `checks`, only what is asked."""
    asked = asked_of(study)
    columns = [
        Column("degrees of freedom", list(map(_words, asked)), numeric=False),
        *([Column("reached", [f"{checks[kind] or 0:,}" for kind in asked])] if checks else []),
        Column("limit", [f"at least {count:,}" for count in asked.values()], numeric=False),
    ]
    return [Grid(columns)] if asked else []


def unchecked_notes(study: Study, checks: Checks) -> list[Element]:
    """Nothing is said where no design could do better, as when every setting has a term of its own."""
    problem = study.problem
    pure, lack = (checks[kind] for kind in KINDS)
    is_known = problem.has_known_noise  # A test of the fit then needs no estimate of the error.
    if lack is None or (lack and (pure or is_known)) or study.settings is None or not COUNTED_SETTINGS.are_met(problem):
        return []
    terms = max(len(fit.problem.term_names) for fit in study.fits.values())
    spare = study.settings().most(problem) - terms - bool(problem.errors and FIXED in problem.errors.variances)
    may_repeat = problem.system.most[: problem.system.experiments].max() > 1 and ORDER not in study.columns
    causes = {}
    if not pure and not is_known and may_repeat:
        causes[f"pure_error: {_SUGGESTED}"] = "pure error"
    if not lack:
        causes[f"lack_of_fit: {min(spare, _SUGGESTED):.0f}"] = "lack of fit"
    if not causes or spare < 1:
        return []
    return [
        Note(
            f"These runs can't test whether the model fits: they leave no degrees of freedom for "
            f"{listed(list(causes.values()), last=' or ')}. To ask for some, add `targets: {{{', '.join(causes)}}}`."
        )
    ]


def _words(kind: str) -> str:
    return kind.replace("_", " ")
