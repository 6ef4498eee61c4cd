"""Runs pyoptex on one factor space, in whichever interpreter has it.

Its arguments are a `FactorSpace` as JSON, STARTS, SECONDS and the ITERATIONS of a start of CODEX. It prints the
seconds of its warm-up, and then for each start a line of JSON: the seconds so far, and the runs.
"""

import json
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np
from pyoptex._seed import set_seed
from pyoptex.doe import cost_optimal, fixed_structure
from pyoptex.doe.cost_optimal import codex
from pyoptex.doe.cost_optimal.cost import additive_cost
from pyoptex.doe.fixed_structure import splitk_plot
from pyoptex.utils.model import model2Y2X, partial_rsm_names

_ALMOST_FIXED = 1e4  # it has no fixed blocks, and this variance ranks designs as they do
_FORMS = {"linear": "lin", "treatments": "lin", "pairs": "tfi", "quadratic": "quad"}


def codex_for(space: dict[str, Any]) -> Callable[[int], Any]:
    """From a number of iterations to a design. A grouped factor has a random effect that each change resets."""
    names = [f"x{factor + 1}" for factor in range(space["factors"])]
    variances = {change["factor"]: change["variance"] for change in space["changes"]}
    costs = dict.fromkeys(names, 0.0) | {change["factor"]: float(change["cost"]) for change in space["changes"]}
    kind = {"type": "continuous", "levels": np.array(space["levels"], dtype=float)}
    factors = [
        cost_optimal.Factor(name, grouped=name in variances, ratio=variances.get(name, 1), **kind) for name in names
    ]
    terms = model2Y2X(partial_rsm_names(dict.fromkeys(names, _FORMS[space["form"]])), factors)
    cost = additive_cost(costs, factors, space["runs"], base_cost=1.0)
    metric = getattr(cost_optimal.metric, f"{space['criterion']}opt")()

    def search(iterations: int) -> Any:
        parameters = codex.create_parameters(factors, codex.default_fn(iterations, factors, cost, metric, terms))
        # Its checks of every state would only slow it down, since the design is rechecked.
        with redirect_stdout(sys.stderr):  # It announces its restarts.
            runs, _ = codex.create_cost_optimal_codex_design(parameters, nreps=1, nsims=iterations, validate=False)
        return runs[names]

    return search


def search_for(space: dict[str, Any]) -> Callable[[], Any]:
    """Split plots go to its own routine for them, which has update formulas."""
    names = [f"x{factor + 1}" for factor in range(space["factors"])]
    blocks = space["blocks"]
    kind = {"type": "continuous", "levels": np.array(space["levels"] or [-1, 0, 1], dtype=float)}
    if space["form"] == "treatments":
        kind = {"type": "categorical", "levels": [str(level) for level in space["levels"]]}
    form = _FORMS[space["form"]]
    is_split = any(block["hold"] for block in blocks)
    module = splitk_plot if is_split else fixed_structure
    plots = dict.fromkeys(names)
    if is_split:
        counts = [1, *(len(block["sizes"]) for block in blocks)]
        plots = dict.fromkeys(names, splitk_plot.Plot(0, blocks[-1]["sizes"][0], 1))
        for depth, block in enumerate(blocks):
            plot = splitk_plot.Plot(len(blocks) - depth, counts[depth + 1] // counts[depth], block["variance"])
            plots |= dict.fromkeys(block["hold"], plot)
    factors = [fixed_structure.Factor(name, plots[name], **kind) for name in names]
    metric = getattr(module.metric, f"{space['criterion']}opt")()
    functions = module.default_fn(factors, metric, model2Y2X(partial_rsm_names(dict.fromkeys(names, form)), factors))
    if is_split:
        parameters = splitk_plot.create_parameters(factors, functions)
        return lambda: splitk_plot.create_splitk_plot_design(parameters, n_tries=1)[0][names]
    effects = [
        fixed_structure.RandomEffect(
            np.repeat(np.arange(len(block["sizes"])), block["sizes"]),
            _ALMOST_FIXED if block["variance"] == "fixed" else block["variance"],
        )
        for block in blocks
    ]
    parameters = fixed_structure.create_parameters(factors, functions, space["runs"], block_effects=effects)
    return lambda: fixed_structure.create_fixed_structure_design(parameters, n_tries=1)[0][names]


def main() -> None:
    import pyoptex.doe.cost_optimal.metric
    import pyoptex.doe.fixed_structure.metric
    import pyoptex.doe.fixed_structure.splitk_plot.metric  # noqa: F401

    space = json.loads(sys.argv[1])
    starts, seconds, iterations = map(int, sys.argv[2:])
    began = time.perf_counter()
    set_seed(0)  # It compiles a function at every call, so it stays out of the timed loop.
    if space["changes"]:
        run = codex_for(space)
        warm_up, search = partial(run, 2), partial(run, iterations)
    else:
        warm_up = search = search_for(space)
    warm_up()
    print(time.perf_counter() - began, flush=True)
    began = time.perf_counter()
    for made in range(1, starts + 1):
        runs = search().to_numpy().astype(float)
        elapsed = time.perf_counter() - began
        print(json.dumps([elapsed, runs.tolist()]), flush=True)
        if elapsed + elapsed / made > seconds:
            break


if __name__ == "__main__":
    main()
