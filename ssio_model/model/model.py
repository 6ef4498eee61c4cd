"""The model: what a model file says, held as data and compiled afresh for each use."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ssio_constraints.base import Constraint, check_name
from ssio_constraints.errors import ModelError, SsioError
from ssio_constraints.wording import listed
from ssio_model.engine.outcome import Progress
from ssio_model.engine.settings import Settings
from ssio_model.model.compiling import compile_study
from ssio_model.model.fault_list import suggestion
from ssio_model.model.inputs.python_values import keys_with, plain_data, with_array_names, with_dates_as_text
from ssio_model.model.inputs.saving import save_keys
from ssio_model.model.inputs.sources import open_sources, open_table
from ssio_model.model.schema.sections import is_in_memory
from ssio_model.model.schema.spec import TABLE_KEYS, Spec, validate
from ssio_model.model.schema.value_types import OBSERVED
from ssio_model.results.study import Study
from ssio_model.tables.frames import as_frame
from ssio_model.tables.model_files.documents import read_document
from ssio_model.tables.text import plain, quoted

if TYPE_CHECKING:
    from ssio_model.backends.conic.cvxpy_problem import Relaxation
    from ssio_model.results.comparison import Comparison
    from ssio_model.results.design import Design
    from ssio_model.results.evaluation import Evaluation
    from ssio_model.results.sweep import Sweep

PathLike = str | os.PathLike[str]
Bound = float | str
RowId = str | int

_SOLVE_OPTIONS = ("seed", "time_limit", "method", "prove", "gap", "workers", "executor", "nlp_solver", "progress")


class Model:
    """Candidate experiments, the terms to estimate, and the limits on a design.

    Each argument is the key of that name in a model file, and takes the same values. A table may also be a
    DataFrame, a dict of columns, or an array, whose columns are x0, x1 and so on and by default all features.

    The model holds a DataFrame, an array or a path itself, and never changes it: each solve reads it as it is then,
    and a result keeps the data that it was made from.
    """

    def __init__(
        self,
        experiments: Any = None,
        *,
        factors: Mapping[str, Any] | None = None,
        id: str | None = None,
        features: Iterable[str | int] | None = None,
        formula: str | None = None,
        contrasts: str | None = None,
        scale: str | None = None,
        select: int | Mapping[str, int] | None = None,
        criterion: str | Mapping[str, Any] | None = None,
        region: Any = None,
        impute: Mapping[Any, str | Sequence[Bound]] | None = None,
        unknown: Mapping[Any, str | Sequence[Bound]] | None = None,
        risk: str | None = None,
        where: str | Iterable[str] | None = None,
        repeats: int | str | None = None,
        group: str | None = None,
        weight: str | None = None,
        completed: Any = None,
        prior: Any = None,
        budgets: Mapping[str, Mapping[str, Any]] | None = None,
        quotas: Mapping[str, Mapping[str, Any]] | None = None,
        include: Iterable[RowId] | None = None,
        exclude: Iterable[RowId] | None = None,
        rules: Iterable[Mapping[str, Any]] | None = None,
        version: int | None = None,
        **misspelt: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "misspelt")} | misspelt
        keys = {key: _python_value(key, value) for key, value in given.items() if value is not None or key in misspelt}
        self._start(keys, Path.cwd(), None, ())

    def _start(self, keys: dict[str, Any], folder: Path, file: Path | None, warnings: tuple[str, ...]) -> None:
        self._folder, self._file, self._warnings = folder, file, warnings
        self._own: tuple[Constraint, ...] = ()  # those of a user's own kinds, which have no key
        self._update(keys, plain(file.name) if file else "The model")

    def _update(self, keys: dict[str, Any], subject: str = "The model") -> Self:
        keys = with_array_names(keys)
        self._spec, self._keys = validate(keys, subject), keys
        return self

    def impute(self, column: str | int, low: Bound = OBSERVED, high: Bound = OBSERVED) -> Self:
        """Let the design set this column's blank cells. A bound is a number, a column, "observed" or infinite."""
        return self._declare("impute", column, low, high)

    def unknown(self, column: str | int, low: Bound = OBSERVED, high: Bound = OBSERVED) -> Self:
        """Say that nobody controls this column's blank cells, and that each lies anywhere in this range."""
        return self._declare("unknown", column, low, high)

    def _declare(self, key: str, column: str | int, low: Bound, high: Bound) -> Self:
        columns = {**self._keys.get(key, {}), str(column): plain_data([low, high])}
        return self._update({**self._keys, key: columns})

    def add(self, *constraints: Constraint) -> Self:
        """Add budgets, quotas, rules, or constraints of your own kinds."""
        keys, own = self._keys, list(self._own)
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise ModelError(f"`add` takes constraints, such as a Budget, not a {type(constraint).__name__}.")
            check_name(type(constraint).__name__, getattr(constraint, "name", None))
            if (extended := keys_with(keys, constraint)) is None:
                own.append(constraint)
            keys = extended or keys
        self._update(keys)._own = tuple(own)
        return self

    def save(self, path: PathLike) -> None:
        """Write a model file, in YAML or JSON. A table in memory goes into it, or into a Parquet file beside it."""
        if self._own:
            raise ModelError(
                f"A model file holds data and no code, so it can't hold {listed(quoted(c.name) for c in self._own)}: "
                "save the model before adding a constraint of your own kind, and add that again after loading."
            )
        save_keys(self._keys, self._folder, Path(path))

    def solve(
        self,
        *,
        seed: int = 0,
        time_limit: float | None = None,
        method: str = "default",
        prove: bool = False,
        gap: float = 1e-4,
        workers: int = 1,
        executor: Executor | None = None,
        nlp_solver: str | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> "Design":
        """Find a design. Without a `time_limit` in seconds, the effort is fixed and a seed always gives the same one.

        `prove` goes on until the design is within `gap` of the best possible. Restarts run in `workers` processes, or
        on any `executor`. `nlp_solver` names a Pyomo solver for the free cells, in place of the bundled Ipopt.
        """
        from ssio_model.drivers.methods import solve
        from ssio_model.results.design import Design

        study, settings = self._prepared(
            Settings(seed, time_limit, method, prove, gap, workers, executor, nlp_solver, progress)
        )
        return Design(study, solve(study.problem, settings), settings)

    def evaluate(self, runs: Any) -> "Evaluation":
        """Score a design made anywhere: a table of runs, its path, or a `Design`."""
        from ssio_model.results.evaluation import evaluate

        source = _python_value("completed", runs)
        if isinstance(source, str | dict):
            source = validate({**self._keys, "completed": source}).completed
        study, table = self._compile(), open_table(source, Path(), "the design")
        return evaluate(study, table)

    def compare(self, **options: Any) -> "Comparison":
        """This engine beside the baselines. The options are those of `solve`."""
        from ssio_model.results.comparison import compare

        return compare(*self._prepared(_settings(options)))

    def sweep(self, name: str, values: Iterable[float], **options: Any) -> "Sweep":
        """The best design for each value of a budget's limit, or of "select". The options are those of `solve`."""
        from ssio_model.results.sweep import sweep

        study, settings = self._prepared(_settings(options))
        return sweep(study, name, values, settings)

    def to_cvxpy(self, cells: str = "free") -> "Relaxation":
        """The convex relaxation, whose value is a lower bound. With `cells="mean"` blanks are fixed, and it isn't."""
        from ssio_model.backends.conic.cvxpy_problem import relaxation

        return relaxation(self._compile().problem, cells)

    def to_pyomo(self) -> Any:
        """A self-contained algebraic MINLP, as a Pyomo ConcreteModel."""
        from ssio_model.backends.minlp.algebraic_model import to_pyomo

        study = self._compile()
        return to_pyomo(study.problem, study.ids, study.experiment_ids)

    def _compile(self) -> Study:
        return self._timed_compile()[0]

    def _timed_compile(self) -> tuple[Study, float]:
        sources = open_sources(self._spec, self._folder, self._file, self._warnings)
        return compile_study(self._spec, self._own, sources)

    def _prepared(self, settings: Settings) -> tuple[Study, Settings]:
        study, seconds = self._timed_compile()
        return study, replace(settings, spent=seconds)

    def __repr__(self) -> str:
        shown = (f"{key}={'<table>' if _is_table(key, value) else repr(value)}" for key, value in self._keys.items())
        return f"Model({', '.join([*shown, *(f'<{plain(each.name)}>' for each in self._own)])})"

    def _repr_html_(self) -> str | None:
        """None, which makes a notebook show the plain form, while the model is not yet complete."""
        from ssio_model.results.overview import html

        try:
            return html(self._compile())
        except SsioError:
            return None


def load(path: PathLike) -> Model:
    """Read a model file. The paths in it are relative to its folder."""
    warnings: list[str] = []
    document, file = read_document(path, warnings), Path(path).absolute()
    known = Spec.known_keys()
    keys = {key: value for key, value in document.items() if value is not None or key not in known}
    model = Model.__new__(Model)
    model._start(keys, file.parent, file, tuple(warnings))
    return model


def _python_value(key: str, value: Any) -> Any:
    if key == "completed" and value is not None:
        from ssio_model.results.design import Design

        value = value.runs if isinstance(value, Design) else value
    if key == "factors":
        return with_dates_as_text(plain_data(value))
    if key == "prior" and getattr(value, "ndim", None) == 1 and hasattr(value, "to_dict"):
        return plain_data(value.to_dict())
    if key != "prior" and key in TABLE_KEYS and _is_dict_of_columns(value):
        return as_frame(dict(value), "the table")
    return value if key in TABLE_KEYS and is_in_memory(value) else plain_data(value)


def _is_dict_of_columns(value: Any) -> bool:
    if not isinstance(value, Mapping) or not value:
        return False
    return all(isinstance(column, Sized) and not isinstance(column, str | Mapping) for column in value.values())


def _is_table(key: str, value: Any) -> bool:
    return key in TABLE_KEYS and (is_in_memory(value) or isinstance(value, list))


def _settings(options: Mapping[str, Any]) -> Settings:
    for option in options:
        if option not in _SOLVE_OPTIONS:
            raise ModelError(f"There is no option {quoted(option)}. {suggestion(option, _SOLVE_OPTIONS, 'options')}")
    return Settings(**options)
