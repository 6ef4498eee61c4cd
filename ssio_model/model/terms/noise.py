"""A `noise` that is an expression of columns and of the mean, or that differs between the responses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import arithmetic
from ssio_model.expressions.syntax import Node, parse
from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, number
from ssio_model.model.candidates.cell_boxes import describe, require_defined
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.results.variation import Variance
from ssio_model.tables.text import plain, quoted

_MEAN = "mean"


def with_noise(terms: Terms, spec: Spec, cells: Cells) -> Terms:
    """With each line over its own standard deviation. A block's effects are then in the response's units."""
    if not spec.noise_texts:
        return terms
    faults = Faults()
    deviations = []
    with faults.under("noise"):
        deviations = [_checked(scope.read(node), terms, cells) for node, scope in _by_response(terms, spec, cells)]
    faults.raise_any()
    return _divided(terms, deviations)


def noise_parts(terms: Terms, spec: Spec, cells: Cells) -> Iterator[Variance]:
    """The sum under a root has a variance in each part. So has a plain sum, whose coefficients are their roots."""
    responses = len(terms.expressions) // len(terms.names)
    if not spec.noise_texts:
        if spec.family in ("normal", "gamma"):
            yield Variance("noise", terms.noise**2, shares=(ONE,) * responses)
        return
    shares: dict[tuple[str, float], list[Expr]] = {}
    owners = [""] * responses if "" in spec.noise_texts or not terms.curve else list(terms.curve.means)
    for place, (node, scope) in enumerate(_by_response(terms, spec, cells)):
        is_root = node.kind == "call" and node.word == "sqrt"
        whole = node.parts[0].unbracketed() if is_root else node
        parts = whole.parts if whole.kind == "sum" else (whole,)
        for part in parts:
            label = " ".join(filter(None, ["noise", owners[place] and f"of {plain(owners[place])}"]))
            value = _coefficient(arithmetic(part)) ** (1 if is_root else 2)
            own = shares.setdefault((f"{label}: {part}" if parts[1:] else label, value), [ZERO] * responses)
            own[place] = apply("/", scope.read(part), scope.read(whole))
    yield from (Variance(label, value, shares=tuple(own)) for (label, value), own in shares.items() if value)


class _Scope:
    """The columns, and the `mean` of one response."""

    def __init__(self, cells: Cells, mean: Expr | None) -> None:
        self._cells = cells
        self._mean = mean
        self.days = cells.days
        self.day_of = cells.day_of
        self.is_among = cells.is_among
        self.same_level = cells.same_level

    def read(self, node: Node) -> Expr:
        expression = arithmetic(node, self)
        self._cells.require_no_codes(expression)
        self._cells.require_no_jump(expression, "It")
        return expression

    def lookup(self, typed: str) -> Expr:
        if typed != _MEAN:
            return self._cells.lookup(typed)
        if _MEAN in self._cells.table.columns:
            raise ModelError("'mean' stands for the mean response here, and is also a column. Rename the column.")
        if self._mean is None:
            raise ModelError("It reads the `mean`, so the model needs `parameters`: a guess or a prior for each term.")
        return self._mean


def _by_response(terms: Terms, spec: Spec, cells: Cells) -> Iterator[tuple[Node, _Scope]]:
    texts = spec.noise_texts
    means: dict[str, Expr | None] = dict(terms.curve.means) if terms.curve else {"": None}
    if "" in means and len(spec.responses) == 1 and "" not in texts:
        means = {spec.responses[0]: means[""]}
    for typed in texts:
        if typed and "" in means:
            raise ModelError("A noise for each response goes with a `mean` for each. Give one number or expression.")
        if typed and typed not in means:
            raise ModelError(f"There is no response {quoted(typed)}. {suggestion(typed, list(means), 'responses')}")
    for response, mean in means.items():
        if (text := texts.get(response, texts.get(""))) is None:
            raise ModelError(f"The response {quoted(response)} needs one too.")
        is_column = text != _MEAN and cells.table.has(text)
        yield Node("name", text) if is_column else parse(text).unbracketed(), _Scope(cells, mean)


def _checked(deviation: Expr, terms: Terms, cells: Cells) -> Expr:
    """A curve's is checked where its mean is."""
    values = cells.starts(deviation.names.difference([*terms.dummies, *(terms.curve.centre if terms.curve else ())]))
    if terms.curve is None:
        with np.errstate(all="ignore"):
            found = np.broadcast_to(deviation.evaluate(values), len(cells.table))
        if (faulty := ~np.isfinite(found) | (found <= 0)).any():
            row = int(faulty.argmax())
            setting = describe({column: (own, own) for column, own in values.items()}, row)
            raise ModelError(f"It must be above 0, but it is {found[row]:.6g}{setting and f' where {setting}'}.")
        require_defined(cells, apply("log", deviation), "It must stay above 0, but its logarithm")
    return deviation


def _divided(terms: Terms, deviations: Sequence[Expr]) -> Terms:
    own = replace(terms, for_formula=lambda formula: _divided(terms.for_formula(formula), deviations))
    if (curve := terms.curve) is None:
        return replace(own, weight=apply("/", terms.weight, apply("^", deviations[0], number(2))))
    factors = curve.link_factors or (ONE,) * len(deviations)
    curve = replace(
        curve,
        regressors=tuple(
            apply("/", one, deviations[place // len(terms.names)]) for place, one in enumerate(curve.regressors)
        ),
        link_factors=tuple(apply("/", *pair) for pair in zip(factors, deviations, strict=True)),
        noises=tuple(deviations),
        is_linear=False,
    )
    return replace(own, curve=curve)


def _coefficient(part: Expr) -> float:
    """Its constant factor, without the sign."""
    if part.op == "number":
        return abs(part.value)
    if part.op == "^" and part.args[1].op == "number":
        return float(_coefficient(part.args[0]) ** part.args[1].value)
    if part.op not in ("*", "/"):
        return 1.0
    first, second = map(_coefficient, part.args)
    return first * second if part.op == "*" else first / second
