"""Runs pyoptex on one factor space, in whichever interpreter has it.

Its arguments are a `FactorSpace` as JSON, STARTS and SECONDS. For each start it prints a line of JSON:
the seconds so far, and the runs.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyoptex._seed import set_seed
from pyoptex.doe import fixed_structure
from pyoptex.doe.fixed_structure import splitk_plot
from pyoptex.utils.model import model2Y2X, partial_rsm_names

_ALMOST_FIXED = 1e4  # it has no fixed blocks, and this variance ranks designs as they do


def search_for(space: dict[str, Any]) -> Callable[[], Any]:
    """Split plots go to its own routine for them, which has update formulas."""
    names = [f"x{factor + 1}" for factor in range(space["factors"])]
    blocks = space["blocks"]
    kind = {"type": "continuous", "levels": np.array(space["levels"] or [-1, 0, 1], dtype=float)}
    if space["form"] == "treatments":
        kind = {"type": "categorical", "levels": [str(level) for level in space["levels"]]}
    form = {"linear": "lin", "treatments": "lin", "pairs": "tfi", "quadratic": "quad"}[space["form"]]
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
    import pyoptex.doe.fixed_structure.metric
    import pyoptex.doe.fixed_structure.splitk_plot.metric  # noqa: F401

    search = search_for(json.loads(sys.argv[1]))
    search()  # compiling is start-up, as it is for ssio
    began = time.perf_counter()
    for seed in range(int(sys.argv[2])):
        set_seed(seed)
        runs = search().to_numpy().astype(float)
        elapsed = time.perf_counter() - began
        print(json.dumps([elapsed, runs.tolist()]), flush=True)
        if elapsed >= float(sys.argv[3]):
            break


if __name__ == "__main__":
    main()
