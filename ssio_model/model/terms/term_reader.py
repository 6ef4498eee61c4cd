"""From `features` or `formula`, `scale` and `weight` to the terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import product
from ssio_model.expressions.formula import MAX_TERMS, Term, Variable, formula_terms, too_many_terms
from ssio_model.expressions.syntax import Node
from ssio_model.expressions.tree import ONE, Expr, apply, name, number
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.cell_boxes import require_defined
from ssio_model.model.candidates.day_counts import advice_on_dates, holds_dates
from ssio_model.model.candidates.factor_grid import factor_ranges
from ssio_model.model.candidates.known_levels import level_code
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.restrictions.where import Where
from ssio_model.model.schema.sections import FIELD_CRITERIA
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.bases.calls import BasisCall
from ssio_model.model.terms.bases.spread import ColumnSpread
from ssio_model.model.terms.centring import centred, far_spans
from ssio_model.model.terms.contrasts import Coded, Dummy, code_terms
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.model.terms.scaling import Scaling
from ssio_model.model.terms.whole_table import WholeSpread
from ssio_model.problem.slots import ORDER
from ssio_model.problem.survey import NONE
from ssio_model.tables.text import plain, quoted


class TermReader:
    """Notes its faults when it is made. If the model turns out to have none, `terms` gives the result."""

    def __init__(
        self,
        spec: Spec,
        cells: Cells,
        faults: Faults,
        prior: Callable[[Terms], Floats],
        whole: WholeSpread | None,
        first: tuple[Term, ...] = (),
    ) -> None:
        """With `first`, the formula is that of the potential terms, which follow those."""
        self._prior = prior
        self._spec = spec
        self._whole = whole
        self._cells = cells
        self._table = cells.table
        self._faults = faults
        self._key = "potential" if first else "features" if spec.formula is None else "formula"
        self._terms: list[Term] = []
        self._categories: list[str] = []
        self._weight = ONE
        with faults.under(self._key):
            self._terms = self._features() if spec.formula is None else formula_terms(spec.formula, self)
            if first:
                present = {frozenset(), *map(frozenset, first)}
                self._terms = [*first, *(term for term in self._terms if frozenset(term) not in present)]
            if not self._terms and str(spec.criterion) in FIELD_CRITERIA:
                self._terms = formula_terms("1", self)  # An evaluation then speaks of the field's mean.
            if not self._terms and spec.formula is not None:
                raise ModelError("It leaves no term to estimate.")
        self._variables = list(dict.fromkeys(variable for term in self._terms for variable in term))
        for variable in self._variables:
            if all(self._table.has(cells.column_of(read)) for read in variable.expression.names):
                self._check(variable)
        if spec.none and not first:  # `Survey` says why its column is -1.
            self._terms.append((Variable(NONE, number(-1), is_scaled=False),))
        if spec.weight is not None:
            with faults.under("weight"):
                self._weight = self._checked_weight(cells.expression(spec.weight))

    def terms(self, where: Where, formula: tuple[Term, ...] = ()) -> Terms:
        formula = formula or tuple(self._terms)
        levels = {column: self._kept_levels(column, where) for column in self._categories}
        advice = " ".join(self._advice_on_levels(levels))
        try:
            coded = code_terms(formula, levels, self._spec.contrasts)
        except ModelError as error:
            raise ModelError(f"{error} {advice}".strip()) from None
        kept = slice(int(self._spec.has_fixed_blocks and bool(coded) and not coded[0].parts), None)
        if self._spec.has_fixed_blocks and coded and not coded[kept]:
            raise ModelError("Fixed blocks absorb the intercept, which leaves no term to estimate.")
        listed_ranges = factor_ranges(self._spec.factors or {}) | self._cells.day_counts.listed_ranges()
        scaled = Scaling(self._spec.scale, self._cells, listed_ranges, self._whole)
        names_read = (read for variable in self._variables for read in sorted(variable.expression.names))
        dummies = {part.key: part for column in coded for part in column.parts if isinstance(part, Dummy)}
        written = [_expression(column, scaled) for column in coded]
        terms = Terms(
            names=_distinct([column.name for column in coded[kept]]),
            whole_terms=tuple(column.term for column in coded[kept]),
            expressions=self._with_blank_levels(written[kept], dummies, levels),
            columns=tuple(dict.fromkeys(map(self._cells.column_of, names_read))),
            categories=levels,
            dummies=dummies,
            formula=formula,
            coded=tuple(coded[kept]),
            for_formula=partial(self.terms, where),
            scaled=scaled,
            weight=self._weight,
            noise=self._spec.noise_scale,
            advice=advice,
        )
        own = len(coded if formula == tuple(self._terms) else code_terms(self._terms, levels, self._spec.contrasts))
        # Against "none of these", a shift in every other option would count.
        if self._spec.formula is None or self._spec.none or not (spans := far_spans(coded[:own], scaled.far_span)):
            return terms
        own_terms = replace(
            terms, names=terms.names[: own - kept.start], whole_terms=terms.whole_terms[: own - kept.start]
        )
        precisions = np.append(np.zeros(kept.start), self._precisions(own_terms))
        if (centring := centred(coded, written, precisions, spans, levels, self._spec.contrasts)) is None:
            return terms
        dummies = {**dummies, **centring.dummies}
        columns = self._with_blank_levels(centring.columns[kept], dummies, levels)
        return replace(
            terms, expressions=columns, dummies=dummies, written=terms.expressions, basis=centring.basis[kept, kept]
        )

    def lookup(self, typed: str) -> Expr:
        with self._faults.under(self._key):
            return self._cells.lookup(typed)
        return name(typed)  # reading goes on, so that every missing column is reported

    def days(self, typed: str) -> Expr:
        with self._faults.under(self._key):
            return self._cells.days(typed)
        return name(typed)

    def day_of(self, date: str) -> Expr:
        return self._cells.day_of(date)

    def is_among(self, typed: str, levels: Sequence[str]) -> Expr:
        return self._cells.is_among(typed, levels)

    def same_level(self, left: str, right: str) -> Expr | None:
        return self._cells.same_level(left, right)

    def basis(self, call: Node) -> Variable:
        read = BasisCall(call, self)
        spread = self._spread(read.x, read.order)
        return Variable(read.label, read.x) if spread is None else read.variable(spread)

    def needs_square(self, expression: Expr) -> bool:
        """A prior, or a completed run at a third value, can settle the square of a two-level factor."""
        spread = self._spread(expression, 2)
        if spread is None or self._spec.prior is not None or not spread.has_two_values:
            return True
        if (completed := self._cells.levels.completed) is None:
            return False
        try:
            numbers = {label: self._cells.numbers_in(completed, label) for label in expression.names}
        except ModelError:
            return True  # reading the completed runs reports it
        with np.errstate(all="ignore"):
            return not np.isin(expression.evaluate(numbers), spread.ends).all()

    def is_categorical(self, column: str) -> bool:
        return self._table.has(column) and not self._cells.is_numeric(column)

    def everything(self, response: Sequence[str]) -> Sequence[str]:
        spec = self._spec
        bounds = [bound for keys in (*spec.impute.values(), *spec.unknown.values()) for bound in keys.between or ()]
        keys = (
            spec.id,
            spec.group,
            spec.weight,
            spec.repeats,
            *bounds,
            *response,
            *spec.response,
            *(one.by for one in spec.blocks.values()),
        )
        named = [key for key in keys if isinstance(key, str)]
        bookkeeping = {self._table.resolve(key) for key in named if self._table.has(key)}
        bookkeeping.update(self._table.row_names(), [ORDER] * self._cells.is_ordered)
        return [column for column in self._table.columns if column not in bookkeeping]

    def _spread(self, expression: Expr, order: int) -> ColumnSpread | None:
        """None where its columns have a fault, which `_check` reports."""
        try:
            return (
                self._whole(expression, order, self._cells) if self._whole else ColumnSpread.of(expression, self._cells)
            )
        except ModelError:
            return None

    def _with_blank_levels(
        self, columns: Sequence[Expr], dummies: Mapping[str, Dummy], levels: Mapping[str, Sequence[str]]
    ) -> tuple[Expr, ...]:
        """The dummies of a category with blanks become functions of its cells."""
        of_blanks = {}
        for key, dummy in dummies.items():
            if dummy.column in self._cells.blanks:
                names = levels[dummy.column]
                of_blanks[key] = self._cells.by_level(
                    dummy.column, dict(zip(names, dummy.by_level(len(names)), strict=True))
                )
        return tuple(column.substitute(of_blanks) for column in columns)

    def _precisions(self, terms: Terms) -> Floats:
        try:
            return np.diag(self._prior(terms))
        except ModelError:
            return np.zeros(len(terms.names))  # reading the criterion reports it

    def _features(self) -> list[Term]:
        features = self._spec.features or ()
        if len(features) > MAX_TERMS:
            raise too_many_terms()
        columns: dict[str, Term] = {}
        for typed in features:
            with self._faults.under("features"):
                column = self._table.resolve(typed)
                if column in columns:
                    raise ModelError(f"The column {quoted(column)} is listed twice.")
                columns[column] = (Variable(column, name(column)),)
        return list(columns.values())

    def _check(self, variable: Variable) -> None:
        if variable.categorical:
            with self._faults.under(self._key):
                if variable.is_bare:
                    self._cells.require_category(variable.label)
                self._require_levels(variable.label)
                self._categories.append(variable.label)
            return
        readable = set()
        for column in sorted(variable.expression.names):
            with self._faults.under():
                self._require_numbers(column)
                readable.add(column)
        if readable == variable.expression.names:
            with self._faults.under(self._key):
                self._cells.require_no_codes(variable.expression)
                self._cells.require_no_jump(variable.expression, f"The term {plain(variable.label)}")
                require_defined(self._cells, variable.expression, f"The term {plain(variable.label)}")

    def _require_numbers(self, column: str) -> None:
        try:
            self._cells.start(column)
        except ModelError:
            if self._cells.is_in_days(column) or self._table.is_numeric(column) or holds_dates(self._table, column):
                raise
            codes, levels = self._table.levels(column)
            raise ModelError(
                f"The column {quoted(column)} holds text, such as {quoted(levels[codes.max()])} at "
                f"{self._table.place(int(codes.argmax()))}, where numbers are needed. To use it as a category, name "
                "it by itself in a `formula`."
            ) from None

    def _require_levels(self, column: str) -> None:
        self._cells.require_accepted(column)
        if column not in self._cells.levels.choices and (blank := self._table.levels(column)[0] < 0).any():
            raise ModelError(
                f"The categorical column {quoted(column)} is blank at {first_of(self._table, blank)}. Give each row a "
                "level, or list the column under `impute` or `unknown` with `{one_of: [levels]}` or `observed`."
            )

    def _kept_levels(self, column: str, where: Where) -> tuple[str, ...]:
        """A level that `where` removes needs no coefficient, unless it has been run already."""
        known = self._cells.levels
        faults = Faults()
        with faults.under("completed"):
            already_run = known.already_run(column)
        faults.raise_any()
        removed = {level for level in where.removed_levels(column) if level_code(level, already_run) < 0}
        return tuple(level for level in known.occurring(column) if level not in removed)

    def _advice_on_levels(self, levels: Mapping[str, Sequence[str]]) -> Iterator[str]:
        """A column that was not meant as a category is the usual cause of more terms than a design can estimate."""
        for column, names in levels.items():
            each = f"each of its {len(names):,} levels has a coefficient"
            if len(names) > 1 and holds_dates(self._table, column):
                yield f"The column {quoted(column)} holds dates and is a category, so {each}. {advice_on_dates(column)}"
            elif len(names) == len(self._table) > 2 and not self._spec.factors:
                yield (
                    f"The column {quoted(column)} is a category that differs in every row, so {each}. If it only names "
                    "the rows, take it out of the formula and give it as `id`."
                )

    def _checked_weight(self, weight: Expr) -> Expr:
        with np.errstate(all="ignore"):
            weights = np.broadcast_to(weight.evaluate(self._cells.starts(weight.names)), len(self._table))
        if (faulty := ~np.isfinite(weights) | (weights < 0)).any():
            raise ModelError(
                f"A weight must be finite and not negative, but it is {weights[faulty.argmax()]:.12g} at "
                f"{first_of(self._table, faulty)}."
            )
        require_defined(self._cells, apply("sqrt", weight), "The square root of the weight")
        return weight


def _expression(column: Coded, scaled: Scaling) -> Expr:
    parts = []
    for part in column.parts:
        if isinstance(part, Dummy):
            parts.append(name(part.key))
        else:
            parts.append(scaled(part.expression) if part.is_scaled else part.expression)
    return product(parts)


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    """A column may itself be called Intercept, or a:b."""
    distinct: dict[str, None] = {}
    for candidate in names:
        while candidate in distinct:
            candidate += "'"
        distinct[candidate] = None
    return tuple(distinct)
