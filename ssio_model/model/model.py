"""The model: what a model file says, held as data and compiled afresh for each use."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ssio_constraints.base import Constraint, check_name
from ssio_constraints.errors import ModelError, SsioError
from ssio_constraints.wording import listed
from ssio_model.engine.outcome import Progress
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.model.compiling.stages import compile_study
from ssio_model.model.curves.process_models import process_keys
from ssio_model.model.given_runs.start import read_start
from ssio_model.model.inputs.migration import migrated
from ssio_model.model.inputs.misspelt_options import refusing_misspelt_options
from ssio_model.model.inputs.python_values import is_table, key_value, keys_with, plain_data, with_array_names
from ssio_model.model.inputs.saving import save_keys
from ssio_model.model.inputs.sources import Sources, open_sources, open_table
from ssio_model.model.partitions.refusals import is_partitioned, require_unpartitioned
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.validation import validate
from ssio_model.model.schema.value_types import OBSERVED
from ssio_model.results.study import Study
from ssio_model.tables.disk.output_files import check_output
from ssio_model.tables.model_files.documents import read_document
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from ssio_model.backends.conic.cvxpy_problem import Relaxation
    from ssio_model.model.partitions.shortlist import Shortlist
    from ssio_model.results.comparison import Comparison
    from ssio_model.results.design import Design
    from ssio_model.results.evaluation import Evaluation
    from ssio_model.results.sweep import Sweep

PathLike = str | os.PathLike[str]
Bound = float | str
RowId = str | int


class Model:
    """Candidate experiments, the terms to estimate, and the limits on a design.

    A model needs `experiments` or `factors`, and `features`, `formula` or `mean`. Each argument is the key of that name
    in a model file, and takes the same values; None leaves the key out. A blank cell in a column that the model reads
    must be covered by `impute` or `unknown`.

    A table may also be a DataFrame, a dict of columns, or an array, whose columns are x0, x1 and so on and by default
    all features. `completed` may be an earlier `Design`. The model holds a DataFrame, an array or a path itself, and
    never changes it: each solve reads it as it is then, and a result keeps the data that it was made from.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(
        ...     factors={"dose": [0, 1, 2, 3]},
        ...     formula="dose",
        ...     criterion="D",
        ...     select=2,
        ...     budgets={"drug": {"cost": "dose", "at_most": 2}},
        ... )
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        experiments: The table of candidate runs, one in each row: a file's path, a list of rows, or a path with
            options.
            - `path`: CSV, TSV, xlsx, xls, ods, Parquet or JSON; relative to the model file. For `experiments`, also a
              folder of Parquet files. Required.
            - `sheet`: The name of a workbook's sheet.
            - `encoding`: Such as `cp1250`, for a file that isn't Unicode or cp1252.
            - `delimiter`: The character between cells, where the guess is wrong.
            - `header`: The line that holds the columns' names, counting from 1.
            - `text`: Columns that hold levels exactly as typed, whatever they look like.
            - `decimal`: The decimal mark, `.` or `,`, where a number such as 1,250 could be read either way.
        factors: Each factor's list of levels, or `{between: [low, high]}` for a continuous one. The candidates are all
            combinations of the levels, the last factor changing fastest. With `experiments`, the design instead sets
            the factors in each of its rows, and runs them all unless there is a `select` or a budget.
            - `between`: The factor's range, `[low, high]`. Required.
            - `step`: The factor is `low` plus a whole number of these steps. Without it, it is continuous.
        id: The column that names the rows, for `include`, `exclude`, `rules` and the results.
        features: The numeric columns that make up the model matrix as they stand, with no intercept.
        formula: Instead of `features`: the terms as an R formula, such as `temp*catalyst + log(dose)`. It has an
            intercept unless it starts with `0 +`.
        mean: Instead of `formula`: a curve, as an expression of columns and `parameters`, such as `vmax * s / (km +
            s)`. `{response: expression}` gives several responses of one run. The parameters are the terms. In Python it
            may be a function, which is called with arrays of columns and numbers for parameters, by name, and returns
            an array or `{response: array}`.
        jacobian: Only in Python, beside a function as the `mean`: one with the same arguments that returns its
            derivatives, as `{parameter: array}` or an array with a column for each. Without it, they are differences.
        models: Instead of `formula` or `mean`: rival models, each under a name of your choice. The value is the
            weighted geometric mean of theirs.
            - `formula`: Its terms.
            - `mean`: Or its curve, as one expression.
            - `parameters`: A guess or a prior for each of its parameters.
            - `link`: Its link, beside a `formula`.
            - `criterion`: In place of the common one, where that names terms: such as each curve's own `{c: ...}`.
            - `weight`: How much it counts, beside the weights of the others. Default: `1.0`.
        potential: Terms that may be needed beside the `formula`, such as `(a + b + c)^2`. They get a prior and count in
            the criterion. Power, aliases and standard errors stay those of the formula.
            - `terms`: A formula, such as `(a + b + c)^2`. Terms that the `formula` has are passed over. Required.
            - `sd`: The prior standard deviation of each coefficient, in the response's units, with the factors scaled
              to run from -1 to 1. The default is the `noise`.
        response: The name of what is measured, or several, unless the `formula` has it before a `~`. The run sheet has
            an empty column for it.
        parameters: A guess or a prior for each parameter of the `mean`. A `formula` with a `family` needs them too,
            named by term, and one left out is 0. It may instead be a table of draws, with a column for each.
            - `between`: `[low, high]`: uniform between them.
            - `normal`: `[mean, standard deviation]`.
            - `lognormal`: The same, of the parameter's natural logarithm.
        family: The distribution of the response: `normal`, `binomial`, `poisson` or `gamma`. With `choice`, each block
            is a question, and the response is which of its runs is chosen. Default: `normal`.
        link: The function of the mean that a `formula` predicts: `identity`, `log`, `inverse`, `sqrt`, `logit`,
            `probit` or `cloglog`. The default is `logit` for binomial, and `log` for poisson and gamma.
        none: With `family: choice`: whether each question also offers "none of these", which has the term `none`. A
            question's `size` doesn't count it.
        respondents: With `family: choice`: how many people will answer, divided evenly among any versions. Without it,
            the figures are for one, and no power is given.
        contrasts: How a formula codes a categorical column: `treatment` (each level against the first), `sum` (each
            level against the mean of the levels) or `orthogonal` (each level against those before it, with mean 0 and
            mean square 1 over the levels). Default: `treatment`.
        categories: With `as_written`, dates, `08` and `1 mg` are categories, and `NA` among words is a level. With
            `ask`, they are errors that ask what you mean. Default: `ask`.
        scale: How numeric columns are scaled in the terms: `none`, `range` (to [-1, 1]) or `standard` (to mean 0 and
            standard deviation 1). The runs stay in your units. Default: `none`.
        select: The number of runs, or a range for it. Leave it out to let the budgets decide.
            - `at_least`: The fewest runs.
            - `at_most`: The most runs.
            - `equals`: The exact number of runs, which a plain number also gives.
        criterion: What is minimised: `A` (the sum of the coefficients' variances), `D` (their generalised variance),
            `E` (the largest variance in any direction), `I` or `V` (the mean prediction variance), `G` (the largest
            prediction variance), `T` (the reciprocal of the mean information), `{pairwise: factor}`, a criterion for
            some of the coefficients, or with a `correlation`, `entropy` or `kriging`. With `features` the default is
            `A`. Default: `D`.
            - `c`: `{term: weight}`, or a weight for each term: the variance of that combination. Or an of the
              parameters, such as `-a / b`: the variance of that function.
            - `A`: The sum of the variances of these terms' coefficients.
            - `D`: The generalised variance of these terms' coefficients.
            - `pairwise`: A category: the mean variance of the difference between two of its levels.
        region: A table of the settings at which you want to predict, for the criteria I, G and `kriging`. Without it,
            the candidates.
        impute: Free cells: blank cells whose values the design chooses. For each column, `observed` (the range of its
            known cells) or `[low, high]`. A bound is a number, a column, `observed`, `.inf` or `-.inf`. `{between,
            step}` and `{one_of}` allow only some values, or the levels of a category.
            - `between`: `[low, high]` or `observed`, as in the short form.
            - `step`: With `between`: the cell is `low` plus a whole number of these steps.
            - `one_of`: A list of numbers or of a category's levels, or `observed` for those of the known cells.
        unknown: Unknown cells: blank cells that nobody controls, each uniform over its range or its values. Written
            like `impute`, with finite bounds.
        risk: Whether the criterion's mean over the unknown cells or the parameters' prior is minimised (`expected`), or
            its largest value (`worst_case`). Default: `expected`.
        where: Conditions that each run must meet, such as `a + b <= 1`. They rule out rows, and limit the values of
            free cells.
        repeats: The most runs of one row: a number, a column, or `unlimited`. The default is 1, or `unlimited` with
            `factors`. Each repeat has its own free cells.
        group: Rows that share this column's value are selected together. `select` and `repeats` then count groups, and
            an id stands for its whole group; budgets and quotas still add up rows.
        weight: A column, or an expression of columns, that multiplies each row's information: the reciprocal of its
            error's variance.
        noise: The standard deviation of a run's own error, in the response's units, at a `weight` of 1. It may be an
            expression of columns and `mean`, such as `sqrt(0.25 + 0.01 * mean^2)`, or `{response: noise}`. Default:
            `1.0`.
        completed: A table of runs already made. They add information, and count toward no size or budget. One whose
            response is blank, beside others that have one, is lost and adds nothing.
        prior: What is already known of the coefficients, as a precision (an inverse covariance) that is added to the
            information matrix. Its diagonal is a number, a list or `{term: value}`. A whole matrix is a file or a list
            of rows, with or without the terms as its header.
        blocks: Runs that share an error, such as those of a day or an oven load. Each level has a name of your choice.
            Those that the design fills nest, outermost first, unless one `crosses` another: `{load: {count: 8, size: 4,
            hold: [temp]}}`. Limits and `setup` take that name as `by`.
            - `count`: The number of blocks in the whole design, or `{at_least, at_most}`. It may be left open.
            - `size`: The number of runs in each block, or `{at_least, at_most}`. It may be left open.
            - `sizes`: Instead of `count` and `size`: the size of each block.
            - `by`: Instead of those: the column that says which block each row belongs to.
            - `reset`: Or else a column: a new block starts whenever that changes. Such levels may overlap.
            - `crosses`: An earlier level that the design fills. Within the blocks around both, each block of this level
              then meets each of that one equally often, as columns do rows.
            - `variance`: The variance of a block's shared error over that of a run's own error, or `fixed`. Where
              `noise` is not one number, it is in the response's units squared. Beside `random`, the default is 0.
              Default: `1.0`.
            - `random`: The variance between blocks of each parameter that differs between them, or of its logarithm, as
              in `{log(cl): 0.07, ka: 0.6}`. With a `formula`, it names terms that have a random slope.
            - `schedules`: The most different sets of runs among the blocks. With 1, every block has the same runs.
            - `hold`: Columns that are the same throughout a block: the hard-to-change factors.
        correlation: Errors that are alike in runs that are near in time or in space. Blocks add theirs.
            - `along`: `{column: rho}`: errors one unit apart in that column have the correlation rho, and those k apart
              rho^k. The column may be `order`.
            - `distance`: The columns of a run's coordinates, for a correlation by distance.
            - `range`: With `distance`: what the distance is divided by.
            - `shape`: With `distance`: `exponential` for exp(-d), `gaussian` for exp(-d^2), `matern32` or `matern52`.
              Default: `exponential`.
            - `matrix`: The covariance of the errors over `noise` squared, with a row and a column for each candidate:
              in their order, or under their ids.
            - `within`: Columns, or a level of blocks. Only runs that share these are correlated.
            - `nugget`: The share of a run's variance that is independent, such as that of measuring it.
        budgets: Limits on costs that add up over the runs, each under a name of your choice: `{name: {cost: price,
            at_most: 400}}`.
            - `cost`: A column, an expression of columns, or one number for every run. Optional with `setup` or
              `change`.
            - `by`: A column, or a list of them. The budget then holds at each level, or each combination of levels, and
              a limit may also be a column or `{level: limit}`.
            - `setup`: A cost that is paid once for each level that is used, or a list of them.
            - `change`: `{column: cost}`, paid whenever a run differs in that column from the run before it.
            - `equals`: The exact total.
            - `at_most`: The highest total.
            - `at_least`: The lowest total.
        quotas: Limits on the number of runs at each level of a column, each under a name of your choice: `{name: {by:
            site, at_least: 2}}`.
            - `by`: The column whose levels are counted, or a list of them to count each combination. Required.
            - `equals`: The exact number of runs at each level.
            - `at_most`: The most runs at each level.
            - `at_least`: The fewest runs at each level.
        spacing: For a numeric column, how far apart the values of any two runs must be: `{t: {at_least: 0.5, within:
            subject}}`. A continuous factor needs a `step`.
            - `at_least`: The smallest difference that is allowed, in the column's units. Required.
            - `within`: A column, or a list of them. Only runs at the same levels are kept apart.
        include: Rows that must be run at least once: ids, or 0-based positions where there is no `id`. `{run, times}`
            asks for replicates, or a point of the factors. They count toward the size and the budgets.
            - `run`: A row's id or position. With `factors` it may be a point: a value for each factor. Required.
            - `times`: The fewest runs of it. Default: `1`.
        exclude: Rows that must not be run, by id or position.
        rules: A list of rules between rows, which are named by id or position.
            - `if`: A row. The rule applies if it is run at all.
            - `then`: The rows that must then be run too.
            - `at_most_one_of`: At most one of these rows is run.
        targets: What the design must reach. Without `minimise`, they are constraints on the best design.
            - `value`: The highest value of the criterion.
            - `standard_error`: The highest standard error of every coefficient, or `{term: limit}`.
            - `power`: The lowest power of each term's test, or `{at_least: 0.8, difference: 4}` and its other keys.
            - `pure_error`: The fewest degrees of freedom for pure error, which come from runs at the same setting.
            - `lack_of_fit`: The fewest for lack of fit, which come from more settings than there are terms.
        minimise: A budget's name, or `select`: find the design that meets the `targets` with the least of it. A budget
            then needs no limit. A choice experiment takes `respondents` instead.
        minimize: Another spelling of `minimise`.
        version: The version of the model file's format. Version 1 keeps the defaults that it had. Default: `2`.
        **misspelt: Any other keyword is refused, with the name that was probably meant.

    Raises:
        ModelError: An argument is wrong. Faults in the tables are found later, when the model is first used.
    """

    def __init__(
        self,
        experiments: Any = None,
        *,
        factors: Mapping[str, Any] | None = None,
        id: str | None = None,
        features: Iterable[str | int] | None = None,
        formula: str | None = None,
        mean: str | Mapping[str, str] | Callable[..., Any] | None = None,
        jacobian: Callable[..., Any] | None = None,
        models: Mapping[str, Mapping[str, Any]] | None = None,
        potential: str | Mapping[str, Any] | None = None,
        response: str | Iterable[str] | None = None,
        parameters: Any = None,
        family: str | None = None,
        link: str | None = None,
        none: bool | None = None,
        respondents: int | None = None,
        contrasts: str | None = None,
        categories: str | None = None,
        scale: str | None = None,
        select: int | Mapping[str, int] | None = None,
        criterion: str | Mapping[str, Any] | None = None,
        region: Any = None,
        impute: Mapping[Any, str | Sequence[Bound] | Mapping[str, Any]] | None = None,
        unknown: Mapping[Any, str | Sequence[Bound] | Mapping[str, Any]] | None = None,
        risk: str | None = None,
        where: str | Iterable[str] | None = None,
        repeats: int | str | None = None,
        group: str | None = None,
        weight: str | None = None,
        noise: float | str | Mapping[str, float | str] | None = None,
        completed: Any = None,
        prior: Any = None,
        blocks: Mapping[str, Mapping[str, Any]] | None = None,
        correlation: Mapping[str, Any] | None = None,
        budgets: Mapping[str, Mapping[str, Any]] | None = None,
        quotas: Mapping[str, Mapping[str, Any]] | None = None,
        spacing: Mapping[str, Mapping[str, Any]] | None = None,
        include: Iterable[RowId | Mapping[str, Any]] | None = None,
        exclude: Iterable[RowId] | None = None,
        rules: Iterable[Mapping[str, Any]] | None = None,
        targets: Mapping[str, Any] | None = None,
        minimise: str | None = None,
        minimize: str | None = None,
        version: int | None = None,
        **misspelt: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "misspelt")} | misspelt
        keys = {key: key_value(key, value) for key, value in given.items() if value is not None or key in misspelt}
        self._start(keys, Path.cwd(), None)

    @classmethod
    def from_pyomo(cls, labelled: Any, *, relative: bool = False, inputs: Any = None, **keys: Any) -> Self:
        """Design experiments for a Pyomo model that is labelled for Pyomo.DoE or parmest. Its parameters are the terms.

        Args:
            labelled: A Pyomo model with the four suffixes of Pyomo.DoE, or an object whose `get_labeled_model()`
                returns one. It is read now, and never changed.
            relative: Judge each parameter's error relative to its value.
            inputs: In place of the suffix `experiment_inputs`: the components, or their names.
            **keys: Arguments of `Model`, such as `select`, `criterion` and `budgets`. The factors are the inputs,
                between their bounds. `factors` gives some of them other values, and `experiments` is a table of
                candidate settings instead. `noise`, a number or `{output: number}`, takes the place of
                `measurement_error`. `parameters` has estimates, priors or a table of draws, in place of the guesses.

        Returns:
            The model. It can't be saved or exported.

        Raises:
            ModelError: The Pyomo model lacks a suffix or isn't square, or an argument is wrong.

        Example:
            >>> import pyomo.environ as pyo
            >>> import ssio_model as ssio
            >>> m = pyo.ConcreteModel()
            >>> m.t, m.rate = pyo.Var(bounds=(0, 10)), pyo.Var(initialize=0.5)
            >>> m.y = pyo.Expression(expr=pyo.exp(-m.rate * m.t))
            >>> m.experiment_inputs, m.experiment_outputs = pyo.Suffix(), pyo.Suffix()
            >>> m.unknown_parameters, m.measurement_error = pyo.Suffix(), pyo.Suffix()
            >>> m.experiment_inputs[m.t] = m.experiment_outputs[m.y] = m.unknown_parameters[m.rate] = None
            >>> m.measurement_error[m.y] = 0.1
            >>> ssio.Model.from_pyomo(m, select=1).solve().runs["t"].round(2).tolist()
            [2.0]
        """
        model = cls.__new__(cls)
        model._start(process_keys(labelled, relative, inputs, keys), Path.cwd(), None)
        return model

    def _start(self, keys: dict[str, Any], folder: Path, file: Path | None) -> None:
        self._folder = folder
        self._file = file
        self._own: tuple[Constraint, ...] = ()  # those of a user's own kinds, which have no key
        self._update(migrated(keys), plain(file.name) if file else "The model")

    def _update(self, keys: dict[str, Any], subject: str = "The model") -> Self:
        keys = with_array_names(keys)
        self._spec = validate(keys, subject)
        self._keys = keys
        return self

    def impute(
        self,
        column: str | int,
        low: Bound = OBSERVED,
        high: Bound = OBSERVED,
        *,
        step: float | None = None,
        one_of: Iterable[float | str] | None = None,
    ) -> Self:
        """Let the design set a column's blank cells, each to its own value. The known cells stay as they are.

        Args:
            column: The column's name, or its position in an array.
            low: The lowest value: a number, `-math.inf`, the name of a column that holds each row's bound, or
                "observed" for the lowest known cell of the column.
            high: The highest value, given in the same ways.
            step: Allow only `low` plus a whole number of these steps.
            one_of: Instead of a range, the numbers or the levels of a category that a cell may take. A category that is
                given neither may take any of its known levels.

        Returns:
            This model, changed, so that calls can be chained.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model({"dose": [0, 1, None]}, formula="dose", criterion="D", select=2)
            >>> model.impute("dose", 0, 5).solve().runs["dose"].round(3).tolist()
            [0.0, 5.0]
        """
        return self._declare("impute", column, [low, high], step, one_of)

    def unknown(
        self,
        column: str | int,
        low: Bound = OBSERVED,
        high: Bound = OBSERVED,
        *,
        step: float | None = None,
        one_of: Iterable[float | str] | None = None,
    ) -> Self:
        """Say that nobody controls a column's blank cells. Each is taken to be uniform over a range.

        The model's `risk` says whether the design is to be good on average over those cells, or in the worst case.

        Args:
            column: The column's name, or its position in an array.
            low: The lowest value: a finite number, the name of a column that holds each row's bound, or "observed"
                for the lowest known cell of the column.
            high: The highest value, given in the same ways.
            step: Allow only `low` plus a whole number of these steps.
            one_of: Instead of a range, the numbers or the levels of a category that a cell may take. A category that is
                given neither may take any of its known levels.

        Returns:
            This model, changed, so that calls can be chained.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model({"age": [20, 30, None]}, formula="age", criterion="D", select=2)
            >>> model.unknown("age", 60, 70).solve().runs.index.tolist()
            [0, 2]
        """
        return self._declare("unknown", column, [low, high], step, one_of)

    def _declare(self, key: str, column: str | int, between: list[Bound], step: float | None, one_of: object) -> Self:
        is_default = one_of is not None and between == [OBSERVED, OBSERVED]
        given = {"between": None if is_default else between, "step": step, "one_of": one_of}
        keys = {name: value for name, value in given.items() if value is not None}
        columns = {**self._keys.get(key, {}), str(column): plain_data(between if list(keys) == ["between"] else keys)}
        return self._update({**self._keys, key: columns})

    def add(self, *constraints: Constraint) -> Self:
        """Add limits on the design. If one is refused, none is added.

        Args:
            *constraints: Each is a `Budget`, `Quota`, `Include`, `Exclude`, `IfThen` or `AtMostOneOf`, or an instance
                of your own subclass of `Constraint`.

        Returns:
            This model, changed, so that calls can be chained.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> model.add(ssio.Budget("drug", cost="dose", at_most=1)).solve().runs["dose"].tolist()
            [0, 1]
        """
        keys = self._keys
        own = list(self._own)
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise ModelError(f"`add` takes constraints, such as a Budget, not a {type(constraint).__name__}.")
            check_name(type(constraint).__name__, getattr(constraint, "name", None))
            if (extended := keys_with(keys, constraint)) is None:
                own.append(constraint)
            keys = extended or keys
        self._update(keys)
        self._own = tuple(own)
        return self

    def save(self, path: PathLike) -> None:
        """Write a model file, which `load` and the command line read.

        A small table in memory goes into the file, and any other into a Parquet file beside it.

        Args:
            path: The file to write or replace. Its suffix is .yaml, .yml or .json.

        Raises:
            ModelError: The file can't be written, or the model has code: a function, or a constraint of your own kind.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> model.save("line.yaml")
        """
        self._refuse_code("save() can't write {}, which is code. Keep the script that builds the model.")
        if self._own:
            raise ModelError(
                f"A model file holds data and no code, so it can't hold {listed(quoted(c.name) for c in self._own)}: "
                "save the model before adding a constraint of your own kind, and add that again after loading."
            )
        keys = {**self._keys, "criterion": self._keys.get("criterion", self._spec.criterion)}
        save_keys(keys, self._folder, Path(path))

    def solve(
        self,
        *,
        seed: int = 0,
        time_limit: float | None = None,
        method: str = "default",
        prove: bool = False,
        gap: float = 1e-4,
        workers: int | None = None,
        executor: Executor | None = None,
        nlp_solver: str | None = None,
        progress: Callable[[Progress], None] | None = None,
        start: Any = None,
    ) -> "Design":
        """Find a design. Ctrl-C returns the best one so far, with `interrupted` set.

        Args:
            seed: Starts the random numbers. Without a time limit, the same seed always gives the same design.
            time_limit: Seconds. The search goes on until the design is proven best or the time is up. With None, the
                effort is fixed.
            method: "default", or a simpler method to compare it with: "anneal", "means-uniform", "means-fedorov",
                "means-anneal", "direct" or "relaxation".
            prove: Go on, by branch and bound, until the design is within `gap` of the best possible or the time is up.
            gap: How far above the lower bound, as a share of its value, a design may be and still count as optimal.
            workers: The number of threads that share the search. The default is one for each core, up to four. The
                design is the same for any number.
            executor: A `concurrent.futures.Executor` to run those on instead, such as a Dask client's.
            nlp_solver: The name of a Pyomo solver to set the free cells, in place of the default ones.
            progress: A function that is called now and then with an object that has `phase`, `done` (0 to 1), `value`
                and `bound`. The last three may be None.
            start: A `Design`, a table of runs or its file, read as `evaluate` reads them. If it meets the constraints,
                the answer is no worse, however short the time limit. If not, the search starts from a repair of it.

        Returns:
            The design: its `runs`, its criterion's `value`, and a `bound` that no design can beat, where one is known.

        Raises:
            ModelError: The model, a table or an argument is wrong.
            InfeasibleError: It is proven that no design meets the constraints and estimates every term.
            NoDesignError: The search found no design, and no proof that there is none.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> design = model.solve(seed=1)
            >>> design.runs["dose"].tolist(), round(design.value, 3), design.status
            ([0, 2], 0.5, 'optimal')
        """
        from ssio_model.drivers.central_guess import solve_and_compare
        from ssio_model.results.design import Design

        settings = Settings(seed, time_limit, method, prove, gap, workers, executor, nlp_solver, progress)
        table = None if start is None else self._runs_table(start, "the start")
        if self._is_partitioned and table is None:
            return self._solve_partitions(settings)
        study, settings = self._prepared(settings, start=table)
        outcome, central = solve_and_compare(study.problem, settings)
        return Design(study, outcome, settings, central)

    def evaluate(
        self,
        runs: Any,
        effect: float | None = None,
        alpha: float | None = None,
        *,
        difference: float | Mapping[str, float] | None = None,
    ) -> "Evaluation":
        """Score a design made anywhere, and check it against the model's constraints.

        Args:
            runs: A `Design`, or a table with a row for each run, in any form that `experiments` takes. A column that
                it lacks is taken from the candidates, where the id or the other columns tell which row a run is.
                A run whose response is blank, beside others that have one, is lost and not counted.
            effect: Instead of `difference`: the size of a coefficient of the scaled terms, or the difference between
                two levels of a category, over the `noise`. Without it, a curve is tested at its guesses.
            alpha: For `power`, the significance level of each term's test. The default is that of the model's target
                for power, or else 0.05.
            difference: For `power`, the change in the mean response that is to be detected, or `{term: difference}`:
                between any two levels of a category, or between a numeric term's lowest and highest value. The default
                is that of the target, or else twice the `noise`.

        Returns:
            The design's `value`, `efficiency`, `standard_errors`, `power` and `aliases`, and what is `broken`.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> round(model.evaluate({"dose": [0, 1]}).efficiency, 3)
            0.5
        """
        from ssio_model.results.evaluation import evaluate

        study = self._compile(needs_rows=False)
        settings = study.power_settings.changed(effect, alpha, plain_data(difference))
        return evaluate(study, self._runs_table(runs, "the design"), settings)

    def _runs_table(self, runs: Any, description: str) -> Table:
        source = key_value("completed", runs)
        if isinstance(source, str | dict):
            source = validate({**self._keys, "completed": source}).completed
        return open_table(source, Path(), description)

    @refusing_misspelt_options
    def compare(
        self,
        *,
        seed: int = 0,
        time_limit: float | None = None,
        method: str = "default",
        prove: bool = False,
        gap: float = 1e-4,
        workers: int | None = None,
        executor: Executor | None = None,
        nlp_solver: str | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> "Comparison":
        """Solve the model by each of the methods of `solve`, to see what the default gains over the simpler ones.

        Args:
            seed: Starts the random numbers of every method.
            time_limit: Seconds for each method. With None, the effort is fixed.
            method: Has no effect, since every method is run. It lets the arguments of `solve` be passed as they are.
            prove: Let the default method go on until its design is within `gap` of the best possible.
            gap: How far above the lower bound, as a share of its value, a design may be and still count as optimal.
            workers: The number of threads that share each search, as in `solve`.
            executor: A `concurrent.futures.Executor` to run the restarts on instead.
            nlp_solver: The name of a Pyomo solver to set the free cells, in place of the default ones.
            progress: A function that is told of each search's progress, as in `solve`.

        Returns:
            The `designs` by method, the `best` of them, and a `table` with a row for each method.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> round(model.compare().designs["means-fedorov"].value, 3)
            0.5
        """
        from ssio_model.results.comparison import compare

        settings = Settings(seed, time_limit, method, prove, gap, workers, executor, nlp_solver, progress)
        return compare(*self._prepared(settings, needs_rows=True))

    @refusing_misspelt_options
    def sweep(
        self,
        name: str,
        values: Iterable[float],
        *,
        seed: int = 0,
        time_limit: float | None = None,
        method: str = "default",
        prove: bool = False,
        gap: float = 1e-4,
        workers: int | None = None,
        executor: Executor | None = None,
        nlp_solver: str | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> "Sweep":
        """Find a design for each of several limits on one budget, numbers of runs, or values of a target.

        Args:
            name: A budget's name, "select" for the number of runs, or one of the model's targets: "value",
                "standard_error" or "power".
            values: The limits to try. Where the budget has a lower and an upper limit, they replace the upper one.
            seed: Starts the random numbers. Without a time limit, the same seed always gives the same designs.
            time_limit: Seconds for each value. With None, the effort is fixed.
            method: "default", or one of the simpler methods that `solve` lists.
            prove: Go on until each design is within `gap` of the best possible, or the time is up.
            gap: How far above the lower bound, as a share of its value, a design may be and still count as optimal.
            workers: The number of threads that share each search, as in `solve`. The values are solved in turn.
            executor: A `concurrent.futures.Executor` to share the values among instead.
            nlp_solver: The name of a Pyomo solver to set the free cells, in place of the default ones.
            progress: A function that is told of the sweep's progress, as in `solve`.

        Returns:
            The `designs` by value, and a `table` with a row for each value, including any that has no design.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> model.sweep("select", [2, 4]).table["value"].round(3).tolist()
            [0.5, 0.25]
        """
        from ssio_model.results.sweep import sweep

        settings = Settings(seed, time_limit, method, prove, gap, workers, executor, nlp_solver, progress)
        study, settings = self._prepared(settings)
        return sweep(study, name, values, settings)

    def to_cvxpy(self, cells: str = "free") -> "Relaxation":
        """State the approximate design problem, in which a row may be run a fractional number of times, in cvxpy.

        Args:
            cells: With "free" the free cells range over their bounds, so that no design can beat the problem's value.
                With "mean" each is fixed at its column's mean, and a design that sets them may beat it.

        Returns:
            An object with the cvxpy `problem`, the variable `weights` (the runs of each candidate), and `is_bound`.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> round(float(model.to_cvxpy().problem.solve()), 3)
            0.5
        """
        from ssio_model.backends.conic.cvxpy_problem import relaxation

        self._refuse_code("to_cvxpy() can't state the gradient of {}, which has no formula.")
        return relaxation(self._compile().problem, cells)

    def to_pyomo(self) -> Any:
        """State the exact design problem as a mixed-integer nonlinear program, for a solver of your own.

        Returns:
            A Pyomo `ConcreteModel` that needs nothing of this package. Its objective is `criterion`, or under
            `minimise` it is `cost`.

        Example:
            >>> import ssio_model as ssio
            >>> model = ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2)
            >>> model.to_pyomo().criterion.is_minimizing()
            True
        """
        from ssio_model.backends.minlp.algebraic_model import to_pyomo

        self._refuse_code("to_pyomo() can't state the gradient of {}, which has no formula.")
        study = self._compile()
        return to_pyomo(study.problem, study.ids, study.experiment_ids)

    def _refuse_code(self, message: str) -> None:
        if self._spec.has_code:
            raise ModelError(message.format("a Python function" if callable(self._spec.mean) else "a Pyomo model"))

    def _compile(self, *, needs_rows: bool = True) -> Study:
        return self._timed_compile(needs_rows=needs_rows)[0]

    def _timed_compile(self, *, needs_rows: bool = True) -> tuple[Study, float]:
        require_unpartitioned(self._spec, self._folder)
        return compile_study(self._spec, self._own, self._sources(self._spec), needs_rows=needs_rows)

    def _sources(self, spec: Spec) -> Sources:
        return open_sources(spec, self._folder, self._file)

    @property
    def _is_partitioned(self) -> bool:
        return is_partitioned(self._spec, self._folder)

    def _surveyed(self, settings: Settings, clock: Clock) -> "AbstractContextManager[Shortlist]":
        from ssio_model.model.partitions.shortlist import surveyed

        return surveyed(self._spec, self._own, self._sources, self._folder, settings, clock)

    def _solve_partitions(self, settings: Settings, outputs: Sequence[Path] = ()) -> "Design":
        """`outputs` are files that the caller will write, and that must be none of those that are read."""
        from ssio_model.drivers.partitions.solve import solve
        from ssio_model.results.design import Design

        clock = Clock(settings.time_limit, progress=settings.progress)
        with self._surveyed(settings, clock) as shortlist:
            for output in outputs:
                check_output(output, shortlist.inputs)
            outcome = solve(shortlist, settings, clock)
            return Design(shortlist.study(with_every_column=True), outcome, settings)

    def _prepared(
        self, settings: Settings, *, needs_rows: bool = False, start: Table | None = None
    ) -> tuple[Study, Settings]:
        """The simpler methods, and a proof, choose among rows."""
        study, seconds = self._timed_compile(needs_rows=needs_rows or settings.prove or settings.method != "default")
        if start is None:
            return study, replace(settings, spent=seconds)
        study, selection = read_start(study, start)
        return study, replace(settings, spent=seconds, start=selection)

    def __repr__(self) -> str:
        shown = (f"{key}={'<table>' if is_table(key, value) else repr(value)}" for key, value in self._keys.items())
        parts = ", ".join([*shown, *(f"<{plain(each.name)}>" for each in self._own)])
        return f"Model({parts})"

    def _repr_html_(self) -> str | None:
        """None, which makes a notebook show the plain form, while the model is not yet complete."""
        from ssio_model.results.overview import html

        try:
            return html(self._compile(needs_rows=False))
        except SsioError:
            return None


def load(path: PathLike) -> Model:
    """Read a model file. Its tables are read later, each time that the model is used.

    Args:
        path: A YAML or JSON file whose keys are the arguments of `Model`. Paths in it are relative to its folder.

    Returns:
        The model.

    Raises:
        ModelError: The file can't be read, or a key is wrong. The message lists all the faults.

    Example:
        >>> import ssio_model as ssio
        >>> ssio.Model(factors={"dose": [0, 1, 2]}, formula="dose", select=2).save("line.yaml")
        >>> len(ssio.load("line.yaml").solve().runs)
        2
    """
    document = read_document(path)
    file = Path(path).absolute()
    known = Spec.known_keys()
    keys = {key: value for key, value in document.items() if value is not None or key not in known}
    model = Model.__new__(Model)
    model._start(keys, file.parent, file)
    return model
