"""Runs doekit or pyoptex, in whichever interpreter has them. peers.py describes the arguments."""

import itertools
import math
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

Search = Callable[[int], Sequence[int]]  # from a seed to rows


def doekit_search(matrix: Any, select: int, criterion: str, levels: int) -> Search:
    import doekit
    import numpy as np

    if criterion == "A":
        return lambda seed: doekit.fedorov_exchange(matrix, select, doekit.a_criterion, rng=np.random.default_rng(seed))
    # Its default visits every candidate in a Python loop. This is the shortlist that od_KL defaults to.
    shortlist = math.ceil(math.sqrt(len(matrix)))
    return lambda seed: doekit.kl_exchange(matrix, select, candidates_l=shortlist, rng=np.random.default_rng(seed))


def pyoptex_search(matrix: Any, select: int, criterion: str, levels: int) -> Search:
    import numpy as np
    from pyoptex._seed import set_seed
    from pyoptex.doe import fixed_structure
    from pyoptex.doe.fixed_structure.metric import Dopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    names = [f"f{factor}" for factor in range((matrix.shape[1] - 1) // (levels - 1))]
    labels = [str(level) for level in range(levels)]
    factors = [fixed_structure.Factor(name, type="categorical", levels=labels) for name in names]
    terms = model2Y2X(partial_rsm_names(dict.fromkeys(names, "lin")), factors)
    parameters = fixed_structure.create_parameters(factors, fixed_structure.default_fn(factors, Dopt(), terms), select)

    def search(seed: int) -> Sequence[int]:
        runs = fixed_structure.create_fixed_structure_design(parameters, n_tries=1)[0]
        return np.ravel_multi_index(runs[names].to_numpy().astype(int).T, (levels,) * len(names))

    # Seeding and the first design compile functions, so both come before the clock starts.
    set_seed(0)
    small = fixed_structure.create_parameters(factors, parameters.fn, 2 * matrix.shape[1])
    fixed_structure.create_fixed_structure_design(small, n_tries=1, max_it=1)
    return search


def main() -> None:
    peer, folder, rows, terms, select, criterion, seconds, _, levels = sys.argv[1:]
    if find_spec(peer) is None:
        print("absent")
        return
    import numpy as np

    matrix = np.fromfile(Path(folder, "matrix")).reshape(int(rows), int(terms))
    search = {"doekit": doekit_search, "pyoptex": pyoptex_search}[peer](matrix, int(select), criterion, int(levels))
    print("ready", version(peer), flush=True)
    start = time.perf_counter()
    with Path(folder, "designs").open("w") as designs:
        for seed in itertools.count():
            chosen = search(seed)
            elapsed = time.perf_counter() - start
            print(elapsed, *chosen, file=designs, flush=True)
            if elapsed >= float(seconds):
                break


if __name__ == "__main__":
    main()
