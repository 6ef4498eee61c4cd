"""Runs pyoptex on given units in crossed blocks, in whichever interpreter has it.

Its arguments are a `Strips` as JSON, and STARTS. It prints the seconds that those took, and then the runs as CSV.
"""

import json
import sys
import time

import numpy as np
import pyoptex.doe.fixed_structure.metric
from pyoptex._seed import set_seed
from pyoptex.doe import fixed_structure
from pyoptex.utils.model import model2Y2X, partial_rsm_names


def main() -> None:
    strips = json.loads(sys.argv[1])
    names = [f"x{factor + 1}" for factor in range(strips["factors"])]
    effects = {}
    for members, held in zip(strips["members"], strips["holds"], strict=True):
        effects |= dict.fromkeys(held, fixed_structure.RandomEffect(np.array(members), 1))
    levels = np.array(strips["levels"], dtype=float)
    factors = [fixed_structure.Factor(name, effects.get(name), type="continuous", levels=levels) for name in names]
    terms = model2Y2X(partial_rsm_names(dict.fromkeys(names, "tfi" if len(levels) == 2 else "quad")), factors)
    functions = fixed_structure.default_fn(factors, pyoptex.doe.fixed_structure.metric.Dopt(), terms)
    parameters = fixed_structure.create_parameters(factors, functions, len(strips["members"][0]))
    set_seed(0)
    fixed_structure.create_fixed_structure_design(parameters, n_tries=1)  # so that compiling is not timed
    began = time.perf_counter()
    runs = fixed_structure.create_fixed_structure_design(parameters, n_tries=int(sys.argv[2]))[0]
    print(time.perf_counter() - began)
    print(runs[names].to_csv(header=False, index=False))


if __name__ == "__main__":
    main()
