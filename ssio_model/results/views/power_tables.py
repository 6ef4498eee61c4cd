"""Power, degrees of freedom and aliases, as tables and notes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.wording import listed
from ssio_model.criteria.power import Hypothesis
from ssio_model.results.study import Study
from ssio_model.results.summaries.aliases import Aliases
from ssio_model.results.summaries.power import CUSTOMARY_POWER, PowerAnalysis
from ssio_model.results.views.elements import Column, Element, Grid, Note
from ssio_model.results.views.wording import ROUGH_DIGITS, VALUE_DIGITS, counted, figure

_MOST_PHRASES = 12  # of what can be detected
_MOST_LINES = 40  # of aliases
_MOST_IN_A_LINE = 3
_WIDEST_LINE = 56  # characters


def power_elements(study: Study, analysis: PowerAnalysis) -> list[Element]:
    if not analysis.tests:
        return []
    return [*detectable(study, analysis), power_grid(study, analysis), _alias_element(analysis.aliases)]


def power_grid(study: Study, analysis: PowerAnalysis) -> Grid:
    settings = analysis.settings
    columns = [
        Column("term", [test.term for test in analysis.tests], numeric=False),
        Column("power", ["-" if power is None else f"{power:.3f}" for power in analysis.power.values()]),
        Column("df", [str(test.rank) for test in analysis.tests]),
        Column("error df", [f"{test.freedom:,}" if test.freedom < np.inf else "known" for test in analysis.tests]),
    ]
    if study.problem.utility is not None:  # A choice has no error of its own to estimate.
        words = what_power_is(study, {test.term: test.hypothesis for test in analysis.tests}, settings.alpha)
        return Grid(columns[:-1], [words, *["The tests leave out the prior."] * analysis.omits_prior])
    has_blocks = bool(study.problem.errors and study.problem.errors.levels)
    if has_blocks:
        columns.append(
            Column(
                "error", [" + ".join(name or "run" for name in test.errors) for test in analysis.tests], numeric=False
            )
        )
    within = " within blocks" if has_blocks else ""
    notes = [
        what_power_is(study, {test.term: test.hypothesis for test in analysis.tests}, settings.alpha),
        f"Degrees of freedom (df){within}: {analysis.pure_error:,} for pure error, "
        f"{analysis.lack_of_fit:,} for lack of fit.",
    ]
    if analysis.omits_prior:
        notes.append("The tests and the aliases leave out the prior.")
    return Grid(columns, notes)


def what_power_is(study: Study, hypotheses: Mapping[str, Hypothesis], alpha: float) -> str:
    """The sentence that goes with any power that is shown."""
    changes = _changes(hypotheses, VALUE_DIGITS)
    return f"Power is the {_chance(study)} that {_test(study, alpha)} detects {'; '.join(changes)}."


def detectable(study: Study, analysis: PowerAnalysis) -> list[Element]:
    """In words, the least change in each term that is likely to be detected, or the chance for its guess."""
    alpha = analysis.settings.alpha
    power = max(CUSTOMARY_POWER, (1 + alpha) / 2)
    tests = [test for test in analysis.tests if test.freedom and (test.term != "Intercept" or len(analysis.tests) == 1)]
    opening = _test(study, alpha)[0].upper() + _test(study, alpha)[1:]
    if analysis.is_guessed:
        guessed = [test for test in tests if test.noncentralities.all()]
        chances = [
            f"{test.power(1, alpha):.0%} of detecting {_changes({test.term: test.hypothesis}, ROUGH_DIGITS)[0]}"
            for test in guessed[:_MOST_PHRASES]
        ]
        return [Note(f"{opening} has a {_chance(study)} of {'; '.join(chances)}.")] if chances else []
    least = {test.term: replace(test.hypothesis, given=test.effect_for(power, alpha)) for test in tests}
    heading = f"{opening} has a {_chance(study)} of {power:.0%} of detecting"
    return [Note(f"{heading} {'; '.join(_changes(least, ROUGH_DIGITS))}.")] if least else []


def _changes(hypotheses: Mapping[str, Hypothesis], digits: int) -> list[str]:
    """What each test is to detect. Terms that are alike share a phrase."""
    alike: dict[tuple[str, str], list[str]] = {}
    for term, hypothesis in hypotheses.items():
        alike.setdefault((hypothesis.wording, figure(hypothesis.size, digits)), []).append(term)
    phrases = [wording.format(size=size, terms=listed(terms, last=" or ")) for (wording, size), terms in alike.items()]
    rest = sum(map(len, list(alike.values())[_MOST_PHRASES:]))
    return phrases[:_MOST_PHRASES] + ([f"other sizes in {counted(rest, 'more term')}"] if rest else [])


def _test(study: Study, alpha: float) -> str:
    noise = f", with noise of standard deviation {study.variation.noise}," * (study.family == "normal")
    if people := study.problem.survey.respondents:
        noise = f", with {counted(people, 'respondent')},"
    if study.correlation:
        noise = f"{noise[:-1]} and" if noise else ", with"
        noise += " the correlation taken as known,"
    return f"{'a Wald' if study.curve_facts else 'an F'} test at alpha = {figure(alpha)}{noise}"


def _chance(study: Study) -> str:
    if study.problem.parameters is None:
        return "chance"
    return f"{'lowest' if study.problem.risk.is_worst_case else 'mean'} chance, over the prior,"


def _alias_element(aliases: Aliases | str) -> Element:
    if isinstance(aliases, str):
        return Note(f"Aliases are not given. {aliases}", "faint")
    if not aliases.matrix.any():
        return Note(no_aliases(aliases), "faint")
    strength = np.abs(aliases.matrix).max(axis=1)
    aliased = np.count_nonzero(strength)
    shown = np.sort(np.argsort(-strength, kind="stable")[: min(aliased, _MOST_LINES)])
    lines = [_strongest(aliases.matrix[row], aliases.left_out) for row in shown]
    columns = [
        Column("term", [aliases.terms[row] for row in shown], numeric=False),
        Column("aliases", lines, numeric=False, widest=_WIDEST_LINE),
    ]
    notes = ["Each estimate takes in these multiples of the interactions that the formula leaves out."]
    if aliased > len(shown):
        notes.append(f"Not shown: {counted(int(aliased) - len(shown), 'more term')}. The JSON has them all.")
    return Grid(columns, notes)


def no_aliases(aliases: Aliases) -> str:
    if aliases.left_out:
        return "No term is aliased with a two-factor interaction that the formula leaves out."
    return "The formula leaves out no two-factor interaction, so there are no aliases."


def _strongest(row: Floats, names: tuple[str, ...]) -> str:
    count = int(np.count_nonzero(row))
    # In single precision, so that rounding doesn't reorder equal aliases.
    strongest = np.argsort(-np.abs(row).astype(np.float32), kind="stable")[: min(count, _MOST_IN_A_LINE)]
    parts = [f"{figure(row[column], ROUGH_DIGITS)} {names[column]}" for column in strongest]
    while True:
        line = ", ".join(parts) + (f" and {count - len(parts):,} more" if count > len(parts) else "")
        if len(line) <= _WIDEST_LINE or len(parts) == 1:
            return line
        parts.pop()
