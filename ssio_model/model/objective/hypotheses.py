"""For each term of the formula, the hypothesis that it has no effect, and the change that its test is to detect.

The hypothesis is that the term's coefficients are all 0 in a standard form of the model. That form has sum contrasts,
since under treatment contrasts a main effect would be tested only at the first level of a category crossed with it.
For a `difference` it also has each numeric variable centred on its range, wherever that leaves the model the same.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.criteria.power import Guess, Hypothesis
from ssio_model.criteria.risk import MEAN
from ssio_model.expressions.arithmetic import product
from ssio_model.expressions.formula import Term, Variable
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.model.candidates.cell_boxes import listed_box
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.objective.named_criteria import find_terms
from ssio_model.model.terms.centring import powers_of
from ssio_model.model.terms.contrasts import Coded, Dummy, code_terms
from ssio_model.model.terms.curve import Curve
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.results.summaries.power import PowerSettings
from ssio_model.space.scenarios.priors import search_draws
from ssio_model.tables.text import quoted

_CANCELLED = 1e-14  # a sum that is a smaller share of its parts is what round-off leaves of 0
_LEAST_GUESS = 1e-6  # of the usual size under a prior: a smaller one has no more power than alpha
_BASIS_POINTS = 21  # the values of a variable among which a spline or a polynomial has its lowest and highest
_MOST_SETTINGS = 2000  # of one term: with more, each basis in it gets fewer points, down to 3
_COEFFICIENT = "a coefficient of {size} for {terms}"

_Levels = Mapping[str, Sequence[str]]
_Centres = Mapping[Expr, float]
_Tested = tuple[Ints, Floats]  # a term's columns, and the combinations that are 0 under its hypothesis
_Product = frozenset[object]  # of powers, each as (variable, power), and of the names of categories


@dataclass(frozen=True)
class HypothesisReader:
    terms: Terms
    cells: Cells
    counted: Flags  # the candidate rows over which a variable has its range

    def __call__(self, settings: PowerSettings) -> dict[str, Hypothesis]:
        """By the formula's terms, in order, with any intercept. The combinations are of the problem's coefficients."""
        terms = self.terms
        if terms.curve and settings.difference is not None:
            raise ModelError(
                "`difference` is a change in the mean of a linear model. With a `mean`, a `family` or a `link`, give "
                "`effect`, the size of a coefficient over the noise, or neither, for each term's guessed value."
            )
        if terms.curve and settings.effect is None:
            return self._as_guessed(terms.curve, self(replace(settings, effect=1.0)))
        if not terms.formula:  # a mean's parameters
            assert settings.effect is not None
            units = np.eye(len(terms.names))
            alike = np.ones((1, 1)), settings.effect, self.terms.noise, _COEFFICIENT
            return {name: Hypothesis(np.array([at]), units[:, [at]], *alike) for at, name in enumerate(terms.names)}
        summed = code_terms(terms.formula, terms.categories, "sum")
        absorbed = len(summed) - len(terms.coded)  # 1 where fixed blocks take the intercept, which comes first
        by_difference = settings.effect is None
        own, standard = (
            [self._as_scaled(column, by_difference) for column in columns]
            for columns in ([*summed[:absorbed], *terms.coded], summed)
        )
        centres = self._centres(standard) if by_difference else {}
        combinations = _recoding(own, standard, centres, terms).T[:, absorbed:]
        differences = self._differences(settings)
        by_shape = {_shape(term): term for term in terms.formula}
        hypotheses: dict[str, Hypothesis] = {}
        first = 0
        for term, run in itertools.groupby(standard[absorbed:], lambda column: _term_of(column, by_shape)):
            coded = list(run)
            label = coded[0].term
            name = terms.names[first] if label in hypotheses else label  # a column may be called Intercept, or a:b
            tested = np.arange(first, first + len(coded)), combinations[:, first : first + len(coded)]
            if by_difference:
                hypotheses[name] = self._of_difference(term, coded, tested, differences[first], centres)
            else:
                hypotheses[name] = self._of_effect(term, coded, tested, settings)
            first += len(coded)
        return hypotheses

    def differences(self, typed: str) -> Floats:
        """K, where the trace of K' M^-1 K is the mean variance of the difference between two levels of a category.

        A level's mean is taken evenly over any category that it interacts with, and at the middle of any number.
        """
        term = tested_term(typed, self.terms)
        if not any(len(one) == 1 and one[0].categorical and one[0].label == term for one in self.terms.formula):
            raise ModelError(f"`pairwise` needs a category that is a term of the `formula`, and {quoted(typed)} isn't.")
        hypothesis = self(PowerSettings(effect=1.0) if self.terms.curve else PowerSettings())[term]
        levels = hypothesis.changes[:, 0]
        root = np.transpose(np.linalg.qr((levels - levels.mean(axis=1, keepdims=True)).T, mode="r"))
        return np.asarray(hypothesis.combinations @ root * math.sqrt(2 / (levels.shape[1] - 1)))

    def _as_guessed(self, curve: Curve, hypotheses: Mapping[str, Hypothesis]) -> dict[str, Hypothesis]:
        """The same tests, against the values that the model guesses."""
        prior = curve.parameters
        names = prior.names if prior else ()
        # The first line is the fixed part of each coefficient, and the others are the parts of each parameter.
        units = dict(zip(names, np.eye(len(names) + 1)[1:], strict=True))
        written = np.column_stack(
            [
                units[min(one.names)] if one.names else np.eye(len(names) + 1)[0] * one.evaluate({})
                for one in curve.guesses
            ]
        )
        to_own = np.eye(len(curve.guesses)) if self.terms.basis is None else np.linalg.inv(self.terms.basis).T
        typical = search_draws(prior, MEAN)[0] if prior else np.zeros((1, 0))
        found = {}
        for term, hypothesis in hypotheses.items():
            parts = written @ to_own @ hypothesis.combinations
            parts[
                np.abs(parts) <= _CANCELLED * (np.abs(written) @ np.abs(to_own) @ np.abs(hypothesis.combinations))
            ] = 0
            usual = np.linalg.norm(parts[0] + typical @ parts[1:], axis=1).mean()
            guess = Guess(parts[0], parts[1:], prior.centre if prior else np.zeros(0), _LEAST_GUESS * float(usual))
            wording = "the guessed effect of {terms}"
            if parts[1:].any():
                wording = "the effect that the prior gives {terms}"
            elif not parts.any():
                wording = "an effect of 0, as guessed, for {terms}"
            found[term] = replace(hypothesis, given=1.0, multiple=1.0, wording=wording, guess=guess)
        return found

    def _differences(self, settings: PowerSettings) -> list[float]:
        """For each column, that of its term."""
        given = settings.difference
        differences = np.full(len(self.terms.names), 2 * self.terms.noise)
        if not isinstance(given, Mapping):
            return list(np.full(len(differences), given or differences))
        faults = Faults()
        for typed, difference in given.items():
            with faults.under("difference"):
                differences[np.equal(self.terms.tested_as, tested_term(typed, self.terms))] = difference
        faults.raise_any("The list of terms")
        return list(differences)

    def _of_difference(
        self, term: Term, coded: Sequence[Coded], tested: _Tested, difference: float, centres: _Centres
    ) -> Hypothesis:
        """Each further variable doubles the difference, so that on factors from -1 to 1 it is twice a coefficient."""
        cells = math.prod(len(self.terms.categories[one.label]) for one in term if one.categorical)
        bases = sum(len(one.basis) > 1 for one in term)
        points = int(np.clip((_MOST_SETTINGS / cells) ** (1 / max(bases, 1)), 3, _BASIS_POINTS))
        numeric = [one for one in term if not one.categorical]
        settings = {one: self._settings(one, points) for one in numeric if len(one.basis) > 1}
        changes = []
        for column in coded:
            change = np.ones(1)
            for variable, part in zip(numeric, _numeric_parts(column), strict=True):
                centred = _centred(part, centres)
                if variable in settings:
                    change = np.multiply.outer(change, centred.evaluate(settings[variable]))
                else:
                    change = change * self._width(centred)
            changes.append(self._by_level(change, term, column))
        if len(term) > 1:
            wording = "a difference of differences of {size} in {terms}"
        elif numeric:
            wording = "a change of {size} between the lowest and highest values of {terms}"
        else:
            wording = "a difference of {size} between any two levels of {terms}" if term else _COEFFICIENT
        return Hypothesis(*tested, np.array(changes), float(difference), 2.0 ** (len(term) - 1), wording)

    def _of_effect(self, term: Term, coded: Sequence[Coded], tested: _Tested, settings: PowerSettings) -> Hypothesis:
        """The effect is that of any one coefficient of the numeric variables, or its difference between levels."""
        assert settings.effect is not None
        each = list(dict.fromkeys(map(_numeric_parts, coded)))
        changes = [self._by_level(np.eye(len(each))[each.index(_numeric_parts(one))], term, one) for one in coded]
        categories = sum(variable.categorical for variable in term)
        if not categories:
            return Hypothesis(*tested, np.array(changes), settings.effect, self.terms.noise, _COEFFICIENT)
        if categories > 1:
            wording = "a difference of differences of {size} in {terms}"
        else:
            wording = "a difference of {size} between " + ("any two slopes" if each[0] else "any two levels")
            wording += " of {terms}"
        effect = settings.category_effect or settings.effect
        return Hypothesis(*tested, np.array(changes), effect, self.terms.noise * 2 ** (categories - 1), wording)

    def _by_level(self, change: Floats, term: Term, column: Coded) -> Floats:
        """With one more axis for the levels of each category."""
        dummies = {part.column: part for part in column.parts if isinstance(part, Dummy)}
        counts = {one.label: len(self.terms.categories[one.label]) for one in term if one.categorical}
        axes = (dummies[name].by_level(count) if name in dummies else np.ones(count) for name, count in counts.items())
        return reduce(np.multiply.outer, axes, change)

    def _as_scaled(self, column: Coded, by_difference: bool) -> Coded:
        """For an effect, no variable counts as a power of another."""

        def scaled(part: Variable) -> Variable:
            if by_difference and part.is_scaled:
                return replace(part, expression=self.terms.scaled(part.expression))
            return replace(part, is_scaled=False)

        return replace(column, parts=tuple(part if isinstance(part, Dummy) else scaled(part) for part in column.parts))

    def _centres(self, columns: Sequence[Coded]) -> _Centres:
        """A variable can be shifted if the model has, beside each product that holds it, the one of a lower power."""
        products = {found for column in columns for found, _ in _expanded(column, self.terms.categories, {})}
        parts = [part for column in columns for part in _numeric_parts(column)]
        movable = {one for part in parts if part.is_scaled for one in _powers(part)[1] if one.names}
        movable -= {part.expression for part in parts if not part.is_scaled}
        for found in products:
            for one, power in [each for each in found if isinstance(each, tuple) and each[0] in movable]:
                if (found - {(one, power)}) | ({(one, power - 1)} if power > 1 else set()) not in products:
                    movable.discard(one)
        ranges = {one: self._ends(one) for one in movable}
        return {one: float(ends.min() / 2 + ends.max() / 2) for one, ends in ranges.items() if len(ends)}

    def _box(self, expression: Expr) -> dict[str, tuple[Floats, Floats]]:
        rows, box = listed_box(self.cells, expression.names)
        return {label: (low[self.counted[rows]], high[self.counted[rows]]) for label, (low, high) in box.items()}

    def _ends(self, expression: Expr) -> Floats:
        """Of its range in each row, where they are finite."""
        ends = np.append(*enclose(expression, self._box(expression)))
        return np.asarray(ends[np.isfinite(ends)])

    def _width(self, expression: Expr) -> float:
        """One that has no range, such as a column of ones, is taken to run from -1 to 1."""
        ends = self._ends(expression)
        return float(np.ptp(ends) or 2) if len(ends) else 2.0

    def _settings(self, variable: Variable, count: int) -> dict[str, Floats]:
        """At most this many settings that the candidates allow, over which the variable is spread evenly."""
        box = self._box(variable.expression)
        shares = np.linspace(0, 1, count if any((low < high).any() for low, high in box.values()) else 1)[:, None]
        with np.errstate(all="ignore"):
            values = {label: (low + shares * (high - low)).ravel() for label, (low, high) in box.items()}
            distinct, firsts = np.unique(variable.expression.evaluate(values), return_index=True)
        distinct, firsts = distinct[np.isfinite(distinct)], firsts[np.isfinite(distinct)]
        if len(distinct) < 2:
            return {label: np.linspace(-1, 1, count) for label in box}
        if len(distinct) > count:
            places = np.interp(np.linspace(distinct[0], distinct[-1], count), distinct, np.arange(len(distinct)))
            firsts = firsts[np.unique(np.rint(places).astype(int))]
        return {label: column[firsts] for label, column in values.items()}


def tested_term(typed: str, terms: Terms) -> str:
    """The name of the formula's term that the user means."""
    positions = find_terms(typed, terms)
    term = terms.tested_as[positions[0]]
    if len(positions) < terms.tested_as.count(term):
        raise ModelError(f"{quoted(typed)} is part of a term, which is tested as a whole. Name {quoted(term)}.")
    return term


def _shape(term: Term) -> tuple[str, int]:
    return ":".join(variable.label for variable in term), sum(not variable.categorical for variable in term)


def _term_of(column: Coded, by_shape: Mapping[tuple[str, int], Term]) -> Term:
    return by_shape[column.term, len(_numeric_parts(column))] if column.parts else ()


def _numeric_parts(column: Coded) -> tuple[Variable, ...]:
    return tuple(part for part in column.parts if isinstance(part, Variable))


def _powers(part: Variable) -> tuple[float, Counter[Expr]]:
    return powers_of(Coded(part.label, part.label, (part,)))


def _centred(part: Variable, centres: _Centres) -> Expr:
    """What stands for it in the standard form."""
    factor, powers = _powers(part)
    shifted = (apply("^", apply("-", one, number(centres.get(one, 0))), number(power)) for one, power in powers.items())
    return product([number(factor), *shifted])


def _recoding(own: Sequence[Coded], standard: Sequence[Coded], centres: _Centres, terms: Terms) -> Floats:
    """T, such that the standard form's coefficients are T times the problem's. Only the former have an absorbed one."""
    absorbed = len(own) - len(terms.names)
    if list(own) == list(standard) and not centres and terms.basis is None:
        return np.eye(len(own))[:, absorbed:]
    products: dict[_Product, range] = {}
    standard_shares = _shares(standard, terms.categories, {}, products)
    if sum(map(len, products.values())) < len(own):  # some terms are multiples of others, so no design has a test
        return np.eye(len(own))[:, absorbed:]
    shares = _shares(own, terms.categories, centres, products)[:, absorbed:]
    if terms.basis is not None:
        sizes = np.abs(shares) @ np.abs(terms.basis)
        shares = shares @ terms.basis
        shares[np.abs(shares) <= _CANCELLED * sizes] = 0
    return np.linalg.solve(standard_shares, shares)


def _shares(columns: Sequence[Coded], levels: _Levels, centres: _Centres, products: dict[_Product, range]) -> Floats:
    """Each column as a sum of products, which get their rows as they are met. Every coding is spanned by the same p."""
    shares = np.zeros((len(columns), len(columns)))
    for position, column in enumerate(columns):
        for found, share in _expanded(column, levels, centres):
            if found not in products:
                first = products[next(reversed(products))].stop if products else 0
                products[found] = range(first, first + len(share))
            shares[products[found].start : products[found].stop, position] = share
    return shares


def _expanded(column: Coded, levels: _Levels, centres: _Centres) -> Iterator[tuple[_Product, Floats]]:
    """Any function of a category is its mean, plus each sum contrast times that level's distance from the mean.

    A product has a share for each combination of its categories' contrasts.
    """
    factor, powers = powers_of(column)
    factors: list[list[tuple[object, float | Floats]]] = [[(None, factor)]]
    for one, power in powers.items():
        centre = centres.get(one, 0.0)
        lower = range(0 if centre else power, power + 1)
        factors.append([((one, k) if k else None, math.comb(power, k) * centre ** (power - k)) for k in lower])
    for part in sorted((part for part in column.parts if isinstance(part, Dummy)), key=lambda part: part.column):
        by_level = part.by_level(len(levels[part.column]))
        mean = by_level.mean()
        factors.append([*([(None, mean)] if mean else []), (part.column, by_level[:-1] - mean)])
    for chosen in itertools.product(*factors):
        shares = np.ones(1)
        for _, share in chosen:
            shares = np.multiply.outer(shares, share).ravel()
        yield frozenset(key for key, _ in chosen if key is not None), shares
