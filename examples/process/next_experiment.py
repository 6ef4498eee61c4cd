"""From a parmest fit to the next experiments, for the van de Vusse reactor that comes with Pyomo. The data is made up.

parmest needs the program `ipopt` on the path. The design doesn't.
"""

import pandas as pd
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment

import ssio_model as ssio

NOISE = 20  # the standard deviation of a measured concentration
# The inputs are the space velocity and the concentration in the feed. The outputs are those of the four species.
RUNS = pd.DataFrame(
    [
        (1.0, 6000, 2175, 797, 1177, 914),
        (1.2, 6000, 2382, 797, 974, 943),
        (1.4, 6000, 2542, 793, 843, 929),
        (1.0, 8000, 2693, 951, 1462, 1439),
        (1.4, 8000, 3141, 989, 1036, 1424),
        (1.2, 8000, 2918, 974, 1212, 1446),
    ],
    columns=["sv", "caf", "ca", "cb", "cc", "cd"],
)


def fitted():
    experiments = [ReactorDesignExperiment(RUNS, row) for row in RUNS.index]
    return parmest.Estimator(experiments, obj_function="SSE").theta_est()[1]


def next_runs(parameters):
    """`parameters` are estimates, or a table of draws such as `theta_est_bootstrap` gives."""
    return ssio.Model.from_pyomo(
        ReactorDesignExperiment(RUNS, 0),
        inputs=["sv", "caf"],
        noise=NOISE,
        parameters=parameters,
        relative=True,
        factors={"sv": {"between": [0.2, 4]}, "caf": {"between": [2000, 10000]}},
        completed=RUNS,
        select=2,
        criterion="A",
        budgets={"feed": {"cost": "sv * caf", "at_most": 25000}},
    ).solve()


if __name__ == "__main__":
    estimates = fitted()
    print(estimates)
    design = next_runs(estimates)
    print(design)
