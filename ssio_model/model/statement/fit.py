"""The model to fit to a filled run sheet, in no particular language."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import parse_expression
from ssio_model.expressions.formula import Term
from ssio_model.expressions.tree import Expr, name
from ssio_model.model.candidates.factor_grid import factor_ranges
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.curves.curve_reader import CurveReader
from ssio_model.model.fault_list import Faults
from ssio_model.model.schema.curves import CHOICE, LINKS
from ssio_model.model.schema.sections import FIELD_CRITERIA
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.model_matrix import RandomEffect, Terms
from ssio_model.model.terms.scaling import Scaling
from ssio_model.model.terms.whole_table import WholeTable
from ssio_model.numerics.indexing import first_change
from ssio_model.problem.errors import FIXED
from ssio_model.tables.table import Table


@dataclass(frozen=True)
class Fit:
    spec: Spec
    terms: Terms
    cells: Cells
    whole: WholeTable | None
    draws: Table | None  # of the parameters
    sheet: Table
    responses: tuple[str, ...]  # as the sheet spells them

    @property
    def link(self) -> str:
        return self.spec.link or LINKS[self.spec.family][0]

    @property
    def formula(self) -> tuple[Term, ...]:
        """The terms that the user wrote, and so not that of "none of these"."""
        return self.terms.formula[: -1 if self.spec.none else None]

    @property
    def is_field(self) -> bool:
        return isinstance(self.spec.criterion, str) and self.spec.criterion in FIELD_CRITERIA

    @property
    def has_terms(self) -> bool:
        """Entropy and kriging need none."""
        spec = self.spec
        return not self.is_field or bool({"formula", "features"} & spec.model_fields_set)

    @property
    def is_linear(self) -> bool:
        return self.spec.family == "normal" and self.link == "identity"

    @property
    def outcome(self) -> Expr:
        """The left side of the formula, which may transform the response. Of several responses, the first."""
        left, tilde, _ = (self.spec.formula or "").partition("~")
        with suppress(ModelError):
            if tilde and len((typed := parse_expression(left)).names) == 1:
                return typed.substitute(dict.fromkeys(typed.names, name(self.responses[0])))
        return name(self.responses[0])

    @property
    def counts_failures(self) -> bool:
        """Whether the responses are the successes and the failures, as in R's cbind(dead, alive)."""
        return self.spec.family == "binomial" and self.spec.mean is None and len(self.responses) == 2

    @cached_property
    def scaled(self) -> Scaling:
        ranges = factor_ranges(self.spec.factors or {}) | self.cells.day_counts.listed_ranges()
        return Scaling(self.spec.scale, self.cells, ranges, self.whole.spread if self.whole else None)

    @property
    def fixed_blocks(self) -> list[str]:
        """The columns of the fixed blocks, without those that lie around others and so are absorbed."""
        fixed = [column for column, is_fixed in self._blocks if is_fixed]
        return [one for at, one in enumerate(fixed) if not any(self.is_within(inner, one) for inner in fixed[at + 1 :])]

    @property
    def random_blocks(self) -> list[str]:
        """The columns of the other blocks that those don't absorb, outermost first."""
        random = (column for column, is_fixed in self._blocks if not is_fixed)
        return [one for one in random if not any(self.is_within(inner, one) for inner in self.fixed_blocks)]

    @property
    def shifted_blocks(self) -> list[str]:
        """The `random_blocks` that shift the response, and don't only have `random` effects."""
        levels = zip(self._blocks, self.spec.blocks.values(), strict=True)
        unshifted = {column for (column, _), keys in levels if keys.random and not keys.variance}
        return [column for column in self.random_blocks if column not in unshifted]

    @property
    def random_effects(self) -> dict[str, list[RandomEffect]]:
        """By the column of their blocks."""
        columns = {level: column for level, (column, _) in zip(self.spec.blocks, self._blocks, strict=True)}
        each = {
            column: [one for one in self.terms.random if one.variances.get(level)] for level, column in columns.items()
        }
        return {column: effects for column, effects in each.items() if effects}

    def slope_of(self, effect: RandomEffect) -> Expr:
        """The column of the formula that it multiplies."""
        terms = self.terms
        return (terms.written or (terms.curve and terms.curve.linear) or terms.expressions)[effect.term]

    @property
    def needs_reweighting(self) -> bool:
        """Whether a noise that varies is left out of the `weight` of the terms."""
        return bool(self.terms.curve and self.terms.curve.noises)

    def is_within(self, inner: str, outer: str) -> bool:
        """Whether each block of one column lies in one block of the other."""
        return first_change(self.sheet.levels(outer)[0], self.sheet.levels(inner)[0]) is None

    @property
    def question(self) -> str:
        return self._blocks[-1][0]

    @property
    def _blocks(self) -> list[tuple[str, bool]]:
        levels = self.spec.blocks.items()
        return [(self.sheet.resolve(keys.by or level), keys.variance == FIXED) for level, keys in levels]

    @property
    def means(self) -> list[Expr]:
        """Of each response, with the parameters as names."""
        scope = CurveReader(self.spec, self.cells, self.draws, Faults())
        return [parse_expression(text, scope) for text in self.spec.mean_texts.values()]

    @property
    def guesses(self) -> Mapping[str, float]:
        assert self.terms.curve is not None
        given = self.spec.parameters if isinstance(self.spec.parameters, dict) else {}
        centre = {key: guess for key, guess in given.items() if isinstance(guess, float)} | self.terms.curve.centre
        if self.draws:
            centre = {key: float(np.median(self.draws.numbers(key))) for key in self.terms.names}
        return {key: centre[key] for key in self.terms.names}

    @property
    def centred_terms(self) -> dict[str, list[Expr]]:
        """The columns of each term but the intercept, where the model has centred them. As written, powers of a
        variable that lies far from 0 would look dependent to the fit."""
        terms = self.terms
        columns: dict[str, list[Expr]] = {}
        has_slope = self.link != "identity" and self.spec.family != CHOICE  # Each is then that slope times its column.
        for coded, expression in zip(terms.coded, terms.expressions, strict=True) if terms.basis is not None else ():
            if coded.parts:
                columns.setdefault(coded.term, []).append(expression.args[1] if has_slope else expression)
        return columns

    def column_behind(self, label: str) -> str:
        """The sheet's column behind any name in an expression."""
        return self.terms.dummies[label].column if label in self.terms.dummies else self.cells.column_of(label)

    def by_level(self, expression: Expr) -> dict[str, float]:
        """The values of an expression that reads one column of dates or of levels, at each that a run may have."""
        (label,) = expression.names
        column = self.column_behind(label)
        if label in self.terms.dummies:
            known = self.terms.categories[column]
            return dict(zip(known, self.terms.dummies[label].by_level(len(known)).tolist(), strict=True))
        levels: Iterable[str] = (*self.sheet.levels(column)[1], *self.cells.levels.already_run(column))
        levels = list(dict.fromkeys((*levels, *self.cells.levels.choices.get(column, ()))))
        table = Table.from_frame(pd.DataFrame({column: levels}), "the design")
        values = expression.evaluate({label: self.cells.numbers_in(table, label)})
        return dict(zip(levels, values.tolist(), strict=True))
