"""Holding what the package says of a model against enumeration."""

import copy
import traceback
from dataclasses import dataclass

import numpy as np

from oracle.constraints import allowed, faults, spent
from oracle.correlation import covariance, is_regular
from oracle.designs import candidates, every_design, filled_levels, free_cells, stacked, taken
from oracle.information import Scenario, analysed_runs
from oracle.layouts import spelt_out
from oracle.scores import meets_targets, scored
from ssio_model import InfeasibleError, Model, ModelError, NoDesignError

GAP = 1e-4  # the package's default
EXACT = 1e-6  # relative, for values that are worked out
ESTIMATED = 0.03  # the same, for values that rest on random draws of unknown cells
PASSES = ("best", "proven best", "none", "proven none")


class WrongAnswerError(Exception):
    pass


@dataclass(frozen=True)
class Verdict:
    kind: str  # one of PASSES, or "short", "refused", "wrong" or "crash"
    detail: str = ""


def require(holds, complaint):
    if not holds:
        raise WrongAnswerError(complaint)


class Truth:
    def __init__(self, keys):
        self.keys = keys = spelt_out(keys)
        self.room = ESTIMATED if "unknown" in keys else EXACT
        self.stacks = list(every_design(keys))
        self.best = np.inf  # the cost or the criterion, over the designs that surely meet the targets
        for designs in (taken(designs, allowed(keys, designs)) for designs in self.stacks):
            if len(designs["x"]):
                scores = scored(keys, designs)
                aims = self.aim(designs, scores)[meets_targets(keys, scores, self.room)[0]]
                self.best = min(self.best, (1.0 * aims).min(initial=np.inf))

    def aim(self, designs, scores):
        return spent(self.keys, designs, self.keys["minimise"]) if "minimise" in self.keys else scores.value

    def check_value(self, result, value, what):
        error = (result.to_dict()["spread"] or {}).get("standard_error") or 0
        room = EXACT * value + 5 * error * ("unknown" in self.keys)
        is_close = result.value == value or (np.isfinite(value) and abs(result.value - value) <= room)
        require(is_close, f"{what} gives the value {result.value:.8g}, but it is {value:.8g}")


def design_of(keys, answer):
    rows = candidates(keys)
    listed = set(keys.get("factors", {})) - set(free_cells(keys))
    runs = []
    for run in answer["runs"]:
        values = {name: np.nan if cell is None else cell for name, cell in run["values"].items()}
        alike = (row["row"] for row in rows if all(row[name] == values[name] for name in listed))
        runs.append(values | {"row": next(alike, 0) if "factors" in keys else run["row"]})
    return stacked(runs)


def check_solve(truth, design):
    keys = truth.keys
    answer = design.to_dict()
    runs = design_of(keys, answer)
    require(not (broken := faults(keys, runs)), f"the design breaks {broken}")
    scores = scored(keys, runs)
    truth.check_value(design, scores.value[0], "solve")
    require(meets_targets(keys, scores, truth.room)[1][0], f"the design misses a target: {scores.figures}")
    for name, budget in answer["budgets"].items():
        require("[" in name or np.isclose(budget["used"], spent(keys, runs, name)[0]), f"{name} is misreported")
    reached = truth.aim(runs, scores)[0]
    bound = (answer["objective"] if "minimise" in keys else answer)["bound"]
    require((bound or 0) <= truth.best * (1 + truth.room), f"the bound {bound} is above the best, {truth.best}")
    if reached <= truth.best * (1 + max(GAP, truth.room)):
        return Verdict("proven best" if design.status == "optimal" else "best")
    require(design.status != "optimal", f"{reached} is called optimal, but the best is {truth.best}")
    return Verdict("short", f"{reached:.6g} where the best is {truth.best:.6g}")


def check_evaluate(truth, model, rng):
    """On a random design, which may be singular or break a constraint."""
    keys = truth.keys
    designs = truth.stacks[rng.integers(len(truth.stacks))]
    design = taken(designs, rng.integers(len(designs["x"]), size=1))
    if not is_regular(covariance(keys, analysed_runs(keys, design, Scenario({}, {})))).all():
        return
    sheet = {name: column[0] + 1 if name in filled_levels(keys) else column[0] for name, column in design.items()}
    if "factors" in keys:
        del sheet["row"]
    evaluation = model.evaluate(sheet)
    value = scored({key: one for key, one in keys.items() if key != "targets"}, design).value[0]
    scores = scored(keys, design)
    if scores.value[0] == value:
        truth.check_value(evaluation, value, f"evaluate, of {sheet},")
    surely, possibly = meets_targets(keys, scores, truth.room) if "targets" in keys else ([True], [True])
    is_allowed = allowed(keys, design)[0]
    if evaluation.feasible is not None and np.isfinite(scores.value[0]):
        is_right = is_allowed and possibly[0] if evaluation.feasible else not (is_allowed and surely[0])
        require(is_right, f"evaluate, of {sheet}, says feasible is {evaluation.feasible}: {evaluation.broken}")


def check_return(truth, model, design, restart):
    """A design's own run sheet has its value and meets every constraint, and as a start it leads to nothing worse."""
    runs = design_of(truth.keys, design.to_dict())
    scores = scored(truth.keys, runs)
    evaluation = model.evaluate(design.sheet())
    truth.check_value(evaluation, scores.value[0], "evaluate, of the design,")
    require(evaluation.feasible is not False or "unknown" in truth.keys, f"evaluate finds {evaluation.broken}")
    if "minimise" not in truth.keys:
        require((evaluation.bound or 0) <= truth.best * (1 + truth.room), f"evaluate's bound is {evaluation.bound}")
    if restart:
        again = design_of(truth.keys, model.solve(start=design.sheet(), time_limit=0.01, workers=1).to_dict())
        require(not (broken := faults(truth.keys, again)), f"from a start, the design breaks {broken}")
        before, after = truth.aim(runs, scores)[0], truth.aim(again, scored(truth.keys, again))[0]
        require(after <= before * (1 + max(GAP, truth.room)), f"a start of {before} leads to {after}")


def judge(keys, seed=0, restart=False, **options):
    """`options` are those of `Model.solve`."""
    truth = Truth(keys)
    exists = np.isfinite(truth.best)
    try:
        model = Model(**copy.deepcopy(keys))
        design = model.solve(seed=seed, workers=1, **options)
        verdict = check_solve(truth, design)
        check_return(truth, model, design, restart)
        check_evaluate(truth, model, np.random.default_rng(seed))
    except WrongAnswerError as error:
        return Verdict("wrong", str(error))
    except InfeasibleError as error:
        return Verdict("wrong", f"the best is {truth.best}, but: {error}") if exists else Verdict("proven none")
    except NoDesignError as error:
        return Verdict("short", f"the best is {truth.best}, but: {error}") if exists else Verdict("none")
    except ModelError as error:
        return Verdict("refused", str(error)) if exists else Verdict("proven none")
    except Exception:
        return Verdict("crash", traceback.format_exc(-8))
    return verdict
