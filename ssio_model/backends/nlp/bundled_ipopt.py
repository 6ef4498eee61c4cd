"""A Pyomo solver, `ssio_ipopt`, for the Ipopt that ships in CasADi's wheel. It needs nothing but pip."""

from collections.abc import Mapping
from typing import Any

import casadi
from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core import Constraint, Objective, value

from ssio_constraints.errors import ModelError
from ssio_model.backends.nlp.casadi_bridge import GreyBoxObjective, StopCheck, Translator, column_of, limits_of
from ssio_model.backends.solution_values import SolutionValues

NAME = "ssio_ipopt"
IPOPT_OPTIONS = {
    "option_file_name": "",  # an ipopt.opt in the working folder was written for something else
    "sb": "yes",  # no banner
    "print_level": 0,
    "bound_relax_factor": 0.0,  # by default Ipopt may end just outside an inequality
    "honor_original_bounds": "yes",
    "mu_strategy": "monotone",
    "mumps_pivot_order": 0,  # AMD: the bundled METIS 4 has a licence that limits commercial use
}
# No gradient vanishes at a kink, so there Ipopt must also stop once it is feasible and its objective has settled.
AT_KINKS = {
    "acceptable_tol": 1e10,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_obj_change_tol": 1e-7,
    "acceptable_iter": 2,
}
_ENDINGS = {
    "Solve_Succeeded": TerminationCondition.convergenceCriteriaSatisfied,
    "Solved_To_Acceptable_Level": TerminationCondition.convergenceCriteriaSatisfied,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "Maximum_Iterations_Exceeded": TerminationCondition.iterationLimit,
    "Infeasible_Problem_Detected": TerminationCondition.locallyInfeasible,
    "User_Requested_Stop": TerminationCondition.interrupted,
}


class _Translation:
    """One Pyomo model as a CasADi solver. Values, bounds, fixings and mutable Params are read at every solve."""

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self.model = model
        self.options = dict(options)
        translator = Translator()
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        bodies = [translator.walk_expression(constraint.body) for constraint in self.constraints]
        objectives = list(model.component_data_objects(Objective, active=True))
        algebraic = sum(int(goal.sense) * translator.walk_expression(goal.expr) for goal in objectives)
        self.sense = int(objectives[0].sense) if objectives else 1
        boxes = list(model.component_data_objects(ExternalGreyBoxBlock, active=True))
        inputs = [casadi.vertcat(*map(translator.symbol, box.inputs.values())) for box in boxes]
        self.callbacks = [GreyBoxObjective(_objective_only(box)) for box in boxes]
        self.variables, symbols = _unzip(translator.variables)
        self.parameters, constants = _unzip(translator.parameters)
        parts = casadi.Function("parts", [symbols, constants], [casadi.SX(algebraic), column_of(bodies), *inputs])
        self.stop_check = StopCheck(len(self.variables), len(bodies), len(self.parameters))
        self.solver = self._solver(parts)

    def _solver(self, parts: Any) -> Any:
        point, constants = parts.mx_in()
        objective, bodies, *inputs = parts(point, constants)
        objective += sum(callback(given) for callback, given in zip(self.callbacks, inputs, strict=True))
        hessian = {"hessian_approximation": "limited-memory"} if self.callbacks else {}
        options = {
            "ipopt": IPOPT_OPTIONS | hessian | self.options,
            "iteration_callback": self.stop_check,
            **dict.fromkeys(["print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"], False),
            "no_nlp_grad": True,
        }
        return casadi.nlpsol("ipopt", "ipopt", {"x": point, "p": constants, "f": objective, "g": bodies}, options)

    def run(self) -> tuple[Any, float, dict[str, Any]]:
        start = [variable.value or 0.0 for variable in self.variables]
        low, high = limits_of([(v.value, v.value) if v.fixed else v.bounds for v in self.variables])
        least, most = limits_of([(constraint.lb, constraint.ub) for constraint in self.constraints])
        constants = [value(parameter) for parameter in self.parameters]
        answer = self.solver(x0=start, p=constants, lbx=low, ubx=high, lbg=least, ubg=most)
        for callback in self.callbacks:
            if failure := callback.failure or callback.gradient.failure:
                raise failure
        return answer["x"].full().ravel(), self.sense * float(answer["f"]), self.solver.stats()


class BundledIpopt(SolverBase):  # type: ignore[misc]
    """Solves a smooth Pyomo model, adding the objective of any `ExternalGreyBoxBlock` to the model's own.

    Solving the same model again reuses its translation, so its expressions must not have changed. The last iterate
    is loaded however Ipopt ended: read the termination condition.
    """

    CONFIG = SolverConfig()
    CONFIG.declare("stop", ConfigValue(default=None, description="Called each iteration; true stops the solve."))

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._translation: _Translation | None = None

    def available(self) -> Any:
        return Availability.FullLicense if casadi.has_nlpsol("ipopt") else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in casadi.__version__.split(".")[:2])

    def solve(self, model: Any, **options: Any) -> Any:
        config = self.config(value=options, preserve_implicit=True) if options else self.config
        chosen = config.solver_options.value()
        translation = self._translation
        if translation is None or translation.model is not model or translation.options != chosen:
            translation = _Translation(model, chosen)
            self._translation = translation
        translation.stop_check.stop = config.stop or (lambda: False)
        point, objective, statistics = translation.run()
        values = ComponentMap(zip(translation.variables, point.tolist(), strict=True))
        for variable, found in values.items():
            variable.set_value(found, skip_validation=True)
        results = Results()
        results.solver_name = NAME
        results.incumbent_objective = objective
        results.termination_condition = _ENDINGS.get(statistics["return_status"], TerminationCondition.error)
        results.solution_status = SolutionStatus.optimal if statistics["success"] else SolutionStatus.noSolution
        results.solution_loader = SolutionValues(values)
        results.extra_info.iteration_count = max(statistics["iter_count"], 0)
        return results


def _objective_only(box: Any) -> Any:
    grey_box = box.get_external_model()
    if grey_box.n_outputs() or grey_box.n_equality_constraints():
        raise ModelError(f"{NAME} reads only the objective of a grey box, but {box.name} has outputs or constraints.")
    return grey_box


def _unzip(known: Mapping[int, tuple[Any, Any]]) -> tuple[list[Any], Any]:
    return [leaf for leaf, _ in known.values()], column_of([symbol for _, symbol in known.values()])


SolverFactory.register(NAME, doc="Ipopt from CasADi's wheel")(BundledIpopt)
