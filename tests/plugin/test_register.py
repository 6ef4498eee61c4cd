import subprocess
import sys

import pytest

USE = """
from pyomo.contrib.solver.common.factory import SolverFactory
for solver, interface in (pyo.SolverFactory("ssio"), "V1"), (SolverFactory("ssio"), "V2"):
    assert (solver.name, bool(solver.available()), solver.api_version().name) == ("ssio", True, interface)
"""


@pytest.mark.parametrize(
    "imports",
    [
        "import sys, ssio_model; assert 'pyomo' not in sys.modules; import pyomo.environ as pyo",
        "import pyomo.environ as pyo, ssio_model",
        "import pyomo.opt, ssio_model, pyomo.environ as pyo",
    ],
    ids=["ssio first", "pyomo first", "between the factories"],
)
def test_the_solver_is_registered_in_either_order(imports):
    finished = subprocess.run([sys.executable, "-c", imports + USE], capture_output=True, text=True, check=False)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
