"""Writing a fit as a program: all that is the same in every language.

The user's text enters only as a quoted string, or as a name that has been reduced to letters, digits and underscores.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

from ssio_model.expressions.formula import Variable
from ssio_model.expressions.tree import COMPARISONS, ONE, ZERO, Expr, apply, name
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.statement.correlated import Correlated
from ssio_model.model.statement.fit import Fit
from ssio_model.tables.formats.formula_guard import guarded

SHEET = "runs.csv"
MOST_LEVELS = 30  # of a category, that a script lists
_SHAPES = {
    "exponential": "{exp}(-d)",
    "gaussian": "{exp}(-d * d)",
    "matern32": "(1 + {sqrt}(3) * d) * {exp}(-{sqrt}(3) * d)",
    "matern52": "(1 + {sqrt}(5) * d + 5 * d * d / 3) * {exp}(-{sqrt}(5) * d)",
}
_PRECEDENCE = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


class Script(ABC):
    """A method that returns a piece of code first adds any lines that the piece needs."""

    power: str  # the operator
    gets: str  # the one that assigns
    identity: str  # the matrix, with a row for each run
    column_form: str  # a column outside a formula

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.correlated = fit.spec.correlation and Correlated(fit, fit.spec.correlation)
        self.lines: list[str] = []
        self.text_columns: dict[str, None] = {}  # Read as numbers, a level such as 007 would change.
        self._reserved = self.reserved()
        self._taken = {*fit.sheet.columns, *self._reserved}
        self._names: dict[str, str] = {}
        self._defined: dict[Expr, str] = {}
        self._categories: dict[str, str] = {}

    @property
    def can_fit(self) -> bool:
        """Whether the language's usual libraries have the right model. No code is better than that of a wrong one."""
        spec = self.fit.spec
        if self.correlated and (self.fit.random_effects or not self.correlated.can_be_written):
            return False
        return not spec.has_code and not (spec.mean and spec.blocks) and not self.fit.needs_reweighting

    def text(self) -> str:
        fit = self.fit
        for column in sorted(self._reserved.intersection(fit.sheet.columns)):
            self.column(column)
        if self.correlated:
            calls = self.fit_correlated(self.correlated)
        elif fit.spec.mean:
            calls = self.fit_curve()
        elif fit.spec.family == CHOICE:
            calls = self.fit_choices()
        elif fit.random_blocks or fit.random_effects:
            calls = self.fit_mixed()
        else:
            calls = self.fit_linear() if fit.is_linear else self.fit_generalised()
        return "\n".join([*self.opening(), *self.lines, *calls])

    @abstractmethod
    def reserved(self) -> set[str]:
        """The language's keywords, and the names that a column or a parameter would hide from the script."""

    @abstractmethod
    def opening(self) -> list[str]: ...

    @abstractmethod
    def fit_linear(self) -> list[str]: ...

    @abstractmethod
    def fit_generalised(self) -> list[str]: ...

    @abstractmethod
    def fit_mixed(self) -> list[str]: ...

    @abstractmethod
    def fit_correlated(self, correlated: Correlated) -> list[str]: ...

    @abstractmethod
    def between(self, column: str, operation: str) -> str:
        """The matrix of "-", "*" or "==" between every two runs' values."""

    @abstractmethod
    def fit_choices(self) -> list[str]: ...

    @abstractmethod
    def fit_curve(self) -> list[str]: ...

    @abstractmethod
    def function(self, op: str) -> str: ...

    @abstractmethod
    def rename(self, old: str, new: str) -> None: ...

    @abstractmethod
    def assign(self, column: str, code: str) -> None: ...

    @abstractmethod
    def looked_up(self, column: str, values: Mapping[str, float]) -> str:
        """Code for each run's value, by its level."""

    @abstractmethod
    def as_category(self, column: str, source: str, levels: Sequence[str]) -> str:
        """Make a category with the model's contrasts, and return its term."""

    @abstractmethod
    def as_blocks(self, column: str) -> str: ...

    @abstractmethod
    def spline(self, x: str, variable: Variable, has_intercept: bool) -> str: ...

    @abstractmethod
    def side_by_side(self, columns: Sequence[str]) -> str: ...

    def column(self, own: str) -> str:
        """The name that one of the sheet's columns has in the script."""
        if own not in self._names:
            self._names[own] = own if _plain(own) == own and own not in self._reserved else self.fresh(own)
            if self._names[own] != own:
                self.rename(quoted(own), self._names[own])
        return self._names[own]

    def of_runs(self, column: str) -> str:
        return self.column_form.format(column)

    def fresh(self, wanted: str) -> str:
        word = _plain(wanted)
        while word in self._taken:
            word += "_"
        self._taken.add(word)
        return word

    def formula(self) -> str:
        return f"{self.outcome()} ~ {self.right_side(self.fit.fixed_blocks)}"

    def outcome(self) -> str:
        if self.fit.counts_failures:
            return self.side_by_side([self.column(response) for response in self.fit.responses])
        return self._as_term(self.fit.outcome)

    def right_side(self, blocks: Sequence[str] = ()) -> str:
        fit = self.fit
        terms = [self._as_columns(columns, term) for term, columns in fit.centred_terms.items()]
        terms = terms or [":".join(map(self._variable, term)) for term in fit.formula if term]
        if blocks:
            return " + ".join([*(self.as_blocks(self.column(block)) for block in blocks), *terms])
        has_intercept = () in fit.terms.formula or fit.spec.family == CHOICE
        return " + ".join(terms if has_intercept else ["0", *terms]) or "1"

    def random_terms(self) -> list[tuple[str, str]]:
        """Each independent effect: the column that it multiplies, or 1, and that of its blocks."""
        fit = self.fit
        found = [(ONE, block) for block in fit.shifted_blocks]
        found += [(fit.slope_of(one), block) for block, effects in fit.random_effects.items() for one in effects]
        each = dict.fromkeys(found)
        return [("1" if slope == ONE else self._as_column(slope, "slope"), self.column(block)) for slope, block in each]

    def weight(self) -> str | None:
        """The column that holds it. Counts of successes and failures tell the number of trials by themselves."""
        weight = self.fit.terms.weight
        return None if weight == ONE or self.fit.counts_failures else self._as_column(weight, "weight")

    def covariance(self, correlated: Correlated) -> list[str]:
        """Lines that make V, the errors' covariance over the noise squared."""
        keys, gets, lines = correlated.keys, self.gets, []
        functions = {op: self.function(op) for op in ("exp", "sqrt", "abs")}
        parts = [
            f"({figure(rho)}){self.power}{functions['abs']}({self.between(self.column(column), '-')})"
            for column, rho in correlated.along.items()
        ]
        if correlated.distance:
            squares = (f"{self.between(self.column(column), '-')}{self.power}2" for column in correlated.distance)
            lines.append(f"d {gets} {functions['sqrt']}({' + '.join(squares)}) / {figure(keys.range or 1)}")
            parts.append(_SHAPES[keys.shape].format(**functions))
        parts += [self.between(self.column(column), "==") for column in correlated.within]
        lines.append(f"V {gets} {' * '.join(parts)}")
        if keys.nugget:
            lines.append(f"V {gets} {figure(1 - keys.nugget)} * V + {figure(keys.nugget)} * {self.identity}")
        if weight := self.weight():
            lines.append(f"V {gets} V / {functions['sqrt']}({self.between(weight, '*')})")
        for column, variance in correlated.block_variances.items():
            lines.append(f"V {gets} V + {figure(variance)} * {self.between(self.column(column), '==')}")
        return lines

    def parameters(self) -> dict[str, float]:
        """Their guesses. From here on, `code` knows their names."""
        guesses = self.fit.guesses
        self._defined |= {name(key): self.fresh(key) for key in guesses}
        return {self._defined[name(key)]: float(f"{guess:.6g}") for key, guess in guesses.items()}

    def variance(self, mean: str) -> str:
        return {"binomial": f"{mean} * (1 - {mean})", "poisson": mean, "gamma": f"{mean}{self.power}2"}[
            self.fit.spec.family
        ]

    def code(self, expression: Expr, *, in_formula: bool = False, within: float = -1) -> str:
        """It is put in brackets unless it binds more tightly than `within`."""
        op = expression.op
        if op == "number":
            return f"({figure(expression.value)})" if expression.value < 0 <= within else figure(expression.value)
        if expression in self._defined or op in ("name", "lookup"):
            word = self._defined.get(expression) or self._read(expression)
            is_parameter = self.fit.spec.mean is not None and expression.label in self.fit.terms.names
            return word if in_formula or is_parameter else self.of_runs(word)
        if op not in _PRECEDENCE:
            arguments = (self.code(arg, in_formula=in_formula) for arg in expression.args)
            return f"{self.function(op)}({', '.join(arguments)})"
        first, second = expression.args
        if op == "-" and second.op == "number" and second.value < 0:
            return self.code(apply("+", first, apply("-", ZERO, second)), in_formula=in_formula, within=within)
        rank = _PRECEDENCE[op]
        left = self.code(first, in_formula=in_formula, within=rank - 0.5 * (op in "+-*/"))
        right = self.code(second, in_formula=in_formula, within=rank)
        if op in COMPARISONS:  # As a number, since Python's formulas would take a truth value for a category.
            return f"(1 * ({left} {op} {right}))"
        text = f"{left}{self.power}{right}" if op == "^" else f"{left} {op} {right}"
        if op == "-" and first == ZERO:
            text = f"-{right}"
        return text if rank > within else f"({text})"

    def _read(self, leaf: Expr) -> str:
        """A numeric column, or a new one for the numbers that levels or dates stand for."""
        (label,) = leaf.names
        own = self.fit.column_behind(label)
        if leaf.op == "name" and own == label:
            return self.column(own)
        values = self.fit.by_level(leaf)
        self.text_columns[own] = None
        code = self.looked_up(self.column(own), {quoted(level): value for level, value in values.items()})
        return self._define(leaf, f"{own}_{'days' if self.fit.cells.is_in_days(label) else 'value'}", code)

    def _define(self, expression: Expr, wanted: str, code: str) -> str:
        self._defined[expression] = self.fresh(wanted)
        self.assign(self._defined[expression], code)
        return self._defined[expression]

    def _as_column(self, expression: Expr, wanted: str) -> str:
        if expression in self._defined or expression.op in ("name", "lookup"):
            return self.code(expression, in_formula=True)
        return self._define(expression, wanted, self.code(expression))

    def _as_columns(self, expressions: Sequence[Expr], stem: str) -> str:
        columns = [self._as_column(expression, f"{stem}_{k}") for k, expression in enumerate(expressions, 1)]
        return columns[0] if len(columns) == 1 else self.side_by_side(columns)

    def _as_term(self, expression: Expr) -> str:
        code = self.code(expression, in_formula=True)
        return f"I({code})" if expression.op in _PRECEDENCE and expression not in self._defined else code

    def _variable(self, variable: Variable) -> str:
        if variable.categorical:
            return self._category(variable.label)
        if variable.knots:
            has_intercept = len(variable.basis) == len(variable.knots) + variable.degree - 1
            return self.spline(self.code(variable.expression, in_formula=True), variable, has_intercept)
        if variable.basis:  # The candidates fixed these polynomials, so R's own would differ.
            stem = "_".join(sorted(variable.expression.names))
            return self._as_columns([self._scaled(part) for part in variable.basis], stem)
        return self._as_term(self._scaled(variable))

    def _scaled(self, variable: Variable) -> Expr:
        if not variable.is_scaled:
            return variable.expression
        self._code_parts(variable.expression, variable.label)
        return self.fit.scaled(variable.expression)

    def _code_parts(self, expression: Expr, label: str) -> None:
        """Give a column to each part that is scaled as a whole."""
        scaled = self.fit.scaled(expression)
        if scaled == expression:
            return
        if scaled.op == expression.op and (scaled.op == "*" or scaled.args[1] == expression.args[1]):
            for part in expression.args:
                self._code_parts(part, label)
        else:
            self._as_column(scaled, f"{expression.label or label}_coded")

    def _category(self, own: str) -> str:
        if own not in self._categories:
            fit = self.fit
            source = self.column(own)
            self.text_columns[own] = None
            is_also_a_number = any(own in part.expression.names for part in self._numeric_variables)
            levels = [quoted(level) for level in fit.terms.categories[own]]
            if is_also_a_number and fit.cells.is_numeric(own):
                del self.text_columns[own]
                levels = [figure(float(level)) for level in fit.terms.categories[own]]
            column = self.fresh(f"{own}_level") if is_also_a_number else source
            self._categories[own] = self.as_category(column, source, levels)
        return self._categories[own]

    @property
    def _numeric_variables(self) -> list[Variable]:
        terms = self.fit.terms
        return [Variable("", terms.weight), *(one for term in terms.formula for one in term if not one.categorical)]


def quoted(text: str) -> str:
    """As the run sheet writes it. A JSON string means the same in R and in Python."""
    return json.dumps(guarded(text), ensure_ascii=False)


def figure(value: float) -> str:
    return f"{value + 0.0:.15g}"


def figures(values: Iterable[float]) -> str:
    return ", ".join(map(figure, values))


def _plain(text: str) -> str:
    word = re.sub(r"[^A-Za-z0-9_]+", "_", text)
    word = word if word == text else word.strip("_")
    return word if word[:1].isalpha() else f"x{word}"
