"""The keys of a model file. The reference page and the JSON Schema are generated from this."""

from typing import Annotated

from pydantic import Field, PlainValidator, WithJsonSchema

from ssio_constraints.kinds.strata import columns_of
from ssio_model.expressions.syntax import parse_formula
from ssio_model.model.schema import value_types
from ssio_model.model.schema.blocks import BlockKeys
from ssio_model.model.schema.choices import true_or_false
from ssio_model.model.schema.correlation import CorrelationKeys
from ssio_model.model.schema.curves import (
    ALL_LINKS,
    CHOICE,
    LINKS,
    Function,
    Means,
    Noise,
    Parameters,
    PriorKeys,
)
from ssio_model.model.schema.doubts import Potential, PotentialKeys, RivalKeys
from ssio_model.model.schema.limits import BudgetKeys, QuotaKeys, SetupKeys, SpacingKeys
from ssio_model.model.schema.sections import (
    Blank,
    BlankKeys,
    CriterionKeys,
    Factor,
    FactorRange,
    Ids,
    Included,
    IncludedRun,
    Names,
    Prior,
    Rule,
    Section,
    Select,
    Size,
    Source,
    SubsetCriterion,
    TableFile,
    Texts,
)
from ssio_model.model.schema.targets import TargetKeys
from ssio_model.model.schema.value_types import Count, Key, Name, Repeats, Word
from ssio_model.problem.errors import FIXED
from ssio_model.tables.text import fold

VERSION = 2  # of the model file's format
TABLE_KEYS = ("experiments", "completed", "region", "prior", "parameters")
SECTIONS: dict[str, type[Section]] = {
    **dict.fromkeys(TABLE_KEYS, TableFile),
    "factors": FactorRange,
    "parameters": PriorKeys,
    "models": RivalKeys,
    "potential": PotentialKeys,
    "impute": BlankKeys,
    "unknown": BlankKeys,
    "include": IncludedRun,
    "select": Size,
    "criterion": SubsetCriterion,
    "blocks": BlockKeys,
    "correlation": CorrelationKeys,
    "budgets": BudgetKeys,
    "setup": SetupKeys,
    "quotas": QuotaKeys,
    "spacing": SpacingKeys,
    "rules": Rule,
    "targets": TargetKeys,
}


def _version(value: object) -> int:
    if value_types.as_number(value) != VERSION:
        raise value_types.expected("1 or 2, the versions that this release of ssio-model reads", value)
    return VERSION


class Spec(Section):
    """An ssio model: the candidate experiments, the terms to estimate, and the limits on a design."""

    version: Annotated[int, PlainValidator(_version), WithJsonSchema({"enum": [1, VERSION]})] = Field(
        VERSION, description="The version of the model file's format. Version 1 keeps the defaults that it had."
    )
    experiments: Source | None = Field(
        None,
        description="The table of candidate runs, one in each row: a file's path, a list of rows, or a path with "
        "options.",
    )
    factors: dict[Key, Factor] | None = Field(
        None,
        description="Each factor's list of levels, or `{between: [low, high]}` for a continuous one. The candidates "
        "are all combinations of the levels, the last factor changing fastest. With `experiments`, the design instead "
        "sets the factors in each of its rows, and runs them all unless there is a `select` or a budget.",
    )
    id: Name | None = Field(
        None, description="The column that names the rows, for `include`, `exclude`, `rules` and the results."
    )
    features: Names | None = Field(
        None, description="The numeric columns that make up the model matrix as they stand, with no intercept."
    )
    formula: str | None = Field(
        None,
        description="Instead of `features`: the terms as an R formula, such as `temp*catalyst + log(dose)`. It has an "
        "intercept unless it starts with `0 +`.",
    )
    mean: Means | None = Field(
        None,
        description="Instead of `formula`: a curve, as an expression of columns and `parameters`, such as `vmax * s / "
        "(km + s)`. `{response: expression}` gives several responses of one run. The parameters are the terms. "
        "In Python it may be a function, which is called with arrays of columns and numbers for parameters, by name, "
        "and returns an array or `{response: array}`.",
    )
    jacobian: Function = Field(
        None,
        description="Only in Python, beside a function as the `mean`: one with the same arguments that returns its "
        "derivatives, as `{parameter: array}` or an array with a column for each. Without it, they are differences.",
    )
    models: dict[Key, RivalKeys] | None = Field(
        None,
        description="Instead of `formula` or `mean`: rival models, each under a name of your choice. The value is the "
        "weighted geometric mean of theirs.",
    )
    potential: Potential | None = Field(
        None,
        description="Terms that may be needed beside the `formula`, such as `(a + b + c)^2`. They get a prior and "
        "count in the criterion. Power, aliases and standard errors stay those of the formula.",
    )
    response: Names = Field(
        (),
        description="The name of what is measured, or several, unless the `formula` has it before a `~`. The run "
        "sheet has an empty column for it.",
    )
    parameters: Parameters | None = Field(
        None,
        description="A guess or a prior for each parameter of the `mean`. A `formula` with a `family` needs them too, "
        "named by term, and one left out is 0. It may instead be a table of draws, with a column for each.",
    )
    family: Annotated[str, Word(*LINKS)] = Field(
        "normal",
        description="The distribution of the response: `normal`, `binomial`, `poisson` or `gamma`. With `choice`, "
        "each block is a question, and the response is which of its runs is chosen.",
    )
    link: Annotated[str, Word(*ALL_LINKS)] | None = Field(
        None,
        description="The function of the mean that a `formula` predicts: `identity`, `log`, `inverse`, `sqrt`, "
        "`logit`, `probit` or `cloglog`. The default is `logit` for binomial, and `log` for poisson and gamma.",
    )
    none: Annotated[bool, PlainValidator(true_or_false), WithJsonSchema({"type": "boolean"})] = Field(
        False,
        description='With `family: choice`: whether each question also offers "none of these", which has the term '
        "`none`. A question's `size` doesn't count it.",
    )
    respondents: Count | None = Field(
        None,
        description="With `family: choice`: how many people will answer, divided evenly among any versions. Without "
        "it, the figures are for one, and no power is given.",
    )
    contrasts: Annotated[str, Word("treatment", "sum", "orthogonal")] = Field(
        "treatment",
        description="How a formula codes a categorical column: `treatment` (each level against the first), `sum` "
        "(each level against the mean of the levels) or `orthogonal` (each level against those before it, with mean 0 "
        "and mean square 1 over the levels).",
    )
    categories: Annotated[str, Word("ask", "as_written")] = Field(
        "ask",
        description="With `as_written`, dates, `08` and `1 mg` are categories, and `NA` among words is a level. With "
        "`ask`, they are errors that ask what you mean.",
    )
    scale: Annotated[str, Word("none", "range", "standard")] = Field(
        "none",
        description="How numeric columns are scaled in the terms: `none`, `range` (to [-1, 1]) or `standard` (to mean "
        "0 and standard deviation 1). The runs stay in your units.",
    )
    select: Select | None = Field(
        None, description="The number of runs, or a range for it. Leave it out to let the budgets decide."
    )
    criterion: CriterionKeys = Field(  # type: ignore[assignment]
        "D",
        description="What is minimised: `A` (the sum of the coefficients' variances), `D` (their generalised "
        "variance), `E` (the largest variance in any direction), `I` or `V` (the mean prediction "
        "variance), `G` (the largest prediction variance), `T` (the reciprocal of the mean information), "
        "`{pairwise: factor}`, a criterion for some of the coefficients, or with a `correlation`, `entropy` or "
        "`kriging`. With `features` the default is `A`.",
    )
    region: Source | None = Field(
        None,
        description="A table of the settings at which you want to predict, for the criteria I, G and `kriging`. "
        "Without it, the candidates.",
    )
    impute: dict[Key, Blank] = Field(
        {},
        description="Free cells: blank cells whose values the design chooses. For each column, `observed` (the range "
        "of its known cells) or `[low, high]`. A bound is a number, a column, `observed`, `.inf` or "
        "`-.inf`. `{between, step}` and `{one_of}` allow only some values, or the levels of a category.",
    )
    unknown: dict[Key, Blank] = Field(
        {},
        description="Unknown cells: blank cells that nobody controls, each uniform over its range or its values. "
        "Written like `impute`, with finite bounds.",
    )
    risk: Annotated[str, Word("expected", "worst_case")] = Field(
        "expected",
        description="Whether the criterion's mean over the unknown cells or the parameters' prior is minimised "
        "(`expected`), or its largest value (`worst_case`).",
    )
    where: Texts = Field(
        (),
        description="Conditions that each run must meet, such as `a + b <= 1`. They rule out rows, and limit the "
        "values of free cells.",
    )
    repeats: Repeats | None = Field(
        None,
        description="The most runs of one row: a number, a column, or `unlimited`. The default is 1, or "
        "`unlimited` with `factors`. Each repeat has its own free cells.",
    )
    group: Name | None = Field(
        None,
        description="Rows that share this column's value are selected together. `select` and `repeats` then count "
        "groups, and an id stands for its whole group; budgets and quotas still add up rows.",
    )
    weight: Name | None = Field(
        None,
        description="A column, or an expression of columns, that multiplies each row's information: the reciprocal of "
        "its error's variance.",
    )
    noise: Noise = Field(
        1.0,  # type: ignore[arg-type]
        description="The standard deviation of a run's own error, in the response's units, at a `weight` of 1. It may "
        "be an expression of columns and `mean`, such as `sqrt(0.25 + 0.01 * mean^2)`, or `{response: noise}`.",
    )
    completed: Source | None = Field(
        None,
        description="A table of runs already made. They add information, and count toward no size or budget. One whose "
        "response is blank, beside others that have one, is lost and adds nothing.",
    )
    prior: Prior | None = Field(
        None,
        description="What is already known of the coefficients, as a precision (an inverse covariance) that is added "
        "to the information matrix. Its diagonal is a number, a list or `{term: value}`. A whole matrix "
        "is a file or a list of rows, with or without the terms as its header.",
    )
    blocks: dict[Key, BlockKeys] = Field(
        {},
        description="Runs that share an error, such as those of a day or an oven load. Each level has a name of your "
        "choice. Those that the design fills nest, outermost first, unless one `crosses` another: `{load: {count: 8, "
        "size: 4, hold: [temp]}}`. Limits and `setup` take that name as `by`.",
    )
    correlation: CorrelationKeys | None = Field(
        None, description="Errors that are alike in runs that are near in time or in space. Blocks add theirs."
    )
    budgets: dict[Key, BudgetKeys] = Field(
        {},
        description="Limits on costs that add up over the runs, each under a name of your choice: `{name: {cost: "
        "price, at_most: 400}}`.",
    )
    quotas: dict[Key, QuotaKeys] = Field(
        {},
        description="Limits on the number of runs at each level of a column, each under a name of your choice: "
        "`{name: {by: site, at_least: 2}}`.",
    )
    spacing: dict[Key, SpacingKeys] = Field(
        {},
        description="For a numeric column, how far apart the values of any two runs must be: `{t: {at_least: 0.5, "
        "within: subject}}`. A continuous factor needs a `step`.",
    )
    include: Included = Field(
        (),
        description="Rows that must be run at least once: ids, or 0-based positions where there is no `id`. "
        "`{run, times}` asks for replicates, or a point of the factors. They count toward the size and the budgets.",
    )
    exclude: Ids = Field((), description="Rows that must not be run, by id or position.")
    rules: tuple[Rule, ...] = Field((), description="A list of rules between rows, which are named by id or position.")
    targets: TargetKeys | None = Field(
        None, description="What the design must reach. Without `minimise`, they are constraints on the best design."
    )
    minimise: Name | None = Field(
        None,
        description="A budget's name, or `select`: find the design that meets the `targets` with the least of it. A "
        "budget then needs no limit. A choice experiment takes `respondents` instead.",
    )
    minimize: Name | None = Field(None, description="Another spelling of `minimise`.")

    def block_named(self, typed: str) -> str | None:
        return next((name for name in self.blocks if fold(name) == fold(typed)), None)

    @property
    def limits_by(self) -> list[tuple[str, ...]]:
        """For each budget and each quota, the columns or blocks that it goes by."""
        return [columns_of(keys.by) for section in (self.budgets, self.quotas) for keys in section.values()]

    @property
    def has_fixed_blocks(self) -> bool:
        return self.family == CHOICE or any(keys.variance == FIXED for keys in self.blocks.values())

    @property
    def mean_texts(self) -> dict[str, str]:
        """By response. There are none where the mean is code."""
        return self.mean if isinstance(self.mean, dict) else {}

    @property
    def noise_texts(self) -> dict[str, str]:
        """By response, or under no name for all of them. There are none where the noise is one number."""
        noise: object = self.noise
        each = noise if isinstance(noise, dict) else {} if isinstance(noise, float) else {"": noise}
        return {response: own if isinstance(own, str) else f"{own:.15g}" for response, own in each.items()}

    @property
    def noise_scale(self) -> float:
        noise: object = self.noise
        return noise if isinstance(noise, float) else 1.0

    @property
    def rivals(self) -> dict[str, "Spec"]:
        """Each of the `models`, as if it were the only one."""
        rivals = {}
        for name, keys in (self.models or {}).items():
            own: dict[str, object] = {key: getattr(keys, key) for key in ("formula", "parameters", "link")}
            own |= {"mean": keys.mean and {"": keys.mean}, "criterion": keys.criterion or self.criterion}
            rivals[name] = self.model_copy(update={**own, "models": None, "response": self.responses})
        return rivals

    @property
    def term_texts(self) -> list[str]:
        """Every formula and mean."""
        texts = [self.formula, *self.mean_texts.values(), self.potential.terms if self.potential else None]
        return list(filter(None, [*texts, *(keys.formula or keys.mean for keys in (self.models or {}).values())]))

    @property
    def has_code(self) -> bool:
        """Whether the mean is a Python function or a Pyomo model."""
        return self.mean is not None and not self.mean_texts

    @property
    def minimised(self) -> str | None:
        return self.minimise or self.minimize

    @property
    def estimand(self) -> str | None:
        """The function of the parameters that the criterion c is for."""
        given = None if isinstance(self.criterion, str) else self.criterion.c
        return given if isinstance(given, str) else None

    @property
    def names_criterion(self) -> bool:
        """A number on the criterion's scale means nothing unless the model says which criterion that is."""
        rivals = (self.models or {}).values()
        return "criterion" in self.model_fields_set or (bool(rivals) and all(keys.criterion for keys in rivals))

    @property
    def responses(self) -> tuple[str, ...]:
        """The columns that will hold the results. There are none unless the model names them."""
        return tuple(dict.fromkeys(self.response or self.responses_in_terms))

    @property
    def responses_in_terms(self) -> list[str]:
        if self.models:
            return [name for keys in self.models.values() if keys.formula for name in parse_formula(keys.formula)[0]]
        return parse_formula(self.formula)[0] if self.formula else [name for name in self.mean_texts if name]
