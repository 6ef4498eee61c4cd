import subprocess
import sys

import pytest

USE = "assert pyo.SolverFactory('ssio').available() and pyo.SolverFactory('ssio').name == 'ssio'"


@pytest.mark.parametrize(
    "imports",
    [
        "import sys, ssio_model; assert 'pyomo' not in sys.modules; import pyomo.environ as pyo",
        "import pyomo.environ as pyo, ssio_model",
    ],
    ids=["ssio first", "pyomo first"],
)
def test_the_solver_is_registered_in_either_order(imports):
    finished = subprocess.run([sys.executable, "-c", f"{imports}; {USE}"], capture_output=True, text=True, check=False)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
