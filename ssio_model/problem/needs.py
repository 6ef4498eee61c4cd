"""The features that a problem may have, and how a search, a bound or an export declares which it can't take."""

from collections.abc import Callable
from typing import NamedTuple

from ssio_constraints.errors import ModelError
from ssio_model.problem.compiled import Problem


class Feature(NamedTuple):
    is_in: Callable[[Problem], object]
    words: str  # in the user's terms
    difficulty: str = ""  # why some can't take it
    advice: str = ""


_DRAWN = "a design's value is then an estimate from draws"
_SHARED = "a run's information then depends on the others in its block"
RIVALS = Feature(lambda p: p.rivals, "rival `models`", "each has an information matrix of its own", "Give one model.")
PRIOR = Feature(lambda p: p.has_prior, "a prior on the `parameters`", _DRAWN, "Give one guess for each.")
UNKNOWN = Feature(lambda p: p.unknown.open_rows.any(), "`unknown` cells", _DRAWN, "Fill them in, or use `to_cvxpy`.")
BLOCKS = Feature(lambda p: p.errors, "`blocks` or an order", _SHARED)
SHARED_CELLS = Feature(lambda p: p.slots and p.slots.shared, "a free cell that blocks with `by` hold", _SHARED)
FIELD = Feature(lambda p: p.of_field, "the criterion `entropy` or `kriging`", "that is no function of the information")
FILLED_BLOCKS = Feature(
    lambda p: p.slots and p.slots.levels, "`blocks` that the design fills", _SHARED, "Blocks with `by` are taken."
)
LIMITS_WITHIN = Feature(lambda p: p.slots and p.slots.limits, "limits within blocks that the design fills")
ORDERED = Feature(lambda p: p.order, "an ordered design", "that needs a variable for each run's place")
NESTED = Feature(
    lambda p: p.slots and p.slots.levels[1:],
    "several levels of `blocks` that the design fills",
    "blocks with the same runs may then tell different things",
    "Other levels may have `by`.",
)
RESPONSES = Feature(lambda p: p.responses > 1, "several responses", "a run then has several rows of the model matrix")
NO_FORMULA = Feature(lambda p: p.call, "a mean with no formula", "it is known only at the settings that were tried")
LINKS = Feature(lambda p: p.links.cells, "Pyomo constraints on cells", "they hold whether or not a row is run")
GOALS = Feature(lambda p: p.has_goals, "`targets` or `minimise`", "only the default method works to those")
REPLICATION = Feature(
    lambda p: p.replication, "a target for `pure_error` or `lack_of_fit`", "only the default search counts settings"
)
GROUPS = Feature(lambda p: p.members.shape[1] > 1, "`group`")
EXTRAS = Feature(lambda p: p.system.extras, "set-up costs, or rules that need variables of their own")
CELL_COSTS = Feature(lambda p: p.cell_costs, "costs that depend on free cells")

SCENARIOS = (PRIOR, UNKNOWN, RIVALS)
SEVERAL_REGRESSORS = (GROUPS, RESPONSES, *SCENARIOS)  # without these, a run adds one x x' to one matrix


class Needs(NamedTuple):
    """A problem `without` these features. Those with a `name` are in the manual's table of what is refused."""

    without: tuple[Feature, ...]
    name: str = ""

    def are_met(self, problem: Problem) -> bool:
        return self._first_in(problem) is None

    def obstacle(self, problem: Problem) -> str:
        """A clause that says why they are not met, or nothing."""
        found = self._first_in(problem)
        return f"the model has {found.words}, and {found.difficulty}" if found else ""

    def require(self, problem: Problem) -> None:
        if found := self._first_in(problem):
            raise ModelError(f"{self.name} can't take {found.words}: {found.difficulty}. {found.advice}".strip())

    def _first_in(self, problem: Problem) -> Feature | None:
        return next((feature for feature in self.without if feature.is_in(problem)), None)


def _may_cross(problem: Problem) -> bool:
    errors = problem.errors
    return bool(
        (errors and errors.levels and errors.innermost is None) or (problem.slots and problem.slots.are_crossed)
    )


_UNCOUNTED = "its search sets and counts independent runs one by one, with one response each, in blocks that nest"
COUNTED_SETTINGS = Needs(
    without=(
        *(one._replace(difficulty=_UNCOUNTED, advice="") for one in (UNKNOWN, GROUPS, RESPONSES, NO_FORMULA)),
        Feature(lambda p: p.utility is not None, "the family choice", _UNCOUNTED),
        Feature(_may_cross, "blocks that may cross", _UNCOUNTED),
        Feature(lambda p: p.errors and p.errors.correlation, "a `correlation`", _UNCOUNTED),
        Feature(lambda p: p.slots and any(level.schedules for level in p.slots.levels), "`schedules`", _UNCOUNTED),
        Feature(lambda p: p.errors and p.errors.effects > 1, "several effects in a block", _UNCOUNTED),
    ),
    name="A target for `pure_error` or `lack_of_fit`",
)
