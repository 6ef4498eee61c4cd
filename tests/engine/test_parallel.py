"""Workers change how long a solve takes, and never its result."""

import os
import subprocess
import sys
from concurrent.futures import Executor, ThreadPoolExecutor

import loky
import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import ssio_model as ssio


@pytest.fixture(scope="module")
def model():
    """Many designs tie for the best, so that different random streams end at different ones."""
    return ssio.Model(factors=dict.fromkeys("abcde", (-1, 1)), formula="a + b + c + d + e", select=11, criterion="A")


@pytest.fixture(scope="module")
def alone(model):
    return model.solve().runs.index.tolist()


class Wrapping(Executor):
    def __init__(self, inner, wrap):
        self.inner, self.wrap, self.tasks = inner, wrap, 0

    def submit(self, function, *arguments):
        self.tasks += 1
        return self.inner.submit(self.wrap(function), *arguments)


def dying_once(marker):
    def wrap(function):
        def run(*arguments):
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return function(*arguments)
            os._exit(1)

        return run

    return wrap


def test_the_seed_matters_on_this_model(model, alone):
    assert model.solve(seed=1).runs.index.tolist() != alone


def test_worker_processes_give_the_same_design(model, alone):
    assert model.solve(workers=2).runs.index.tolist() == alone


def test_threads_give_the_same_design_and_leave_blas_as_it_was(model, alone):
    before = threadpool_info()
    with ThreadPoolExecutor(3) as threads:
        assert model.solve(executor=threads).runs.index.tolist() == alone
    assert threadpool_info() == before


def test_a_broken_pool_loses_no_work_and_is_reported(model, alone, tmp_path):
    with loky.ProcessPoolExecutor(1) as pool:
        design = model.solve(executor=Wrapping(pool, dying_once(tmp_path / "died")))
    assert design.runs.index.tolist() == alone
    assert any("worker failed" in warning for warning in design.warnings)


def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(model, alone, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        executor = Wrapping(client.get_executor(pure=False), dying_once(tmp_path / "died"))
        design = model.solve(executor=executor)
        small = ssio.Model(np.random.default_rng(1).normal(size=(15, 3)), features=range(3), select=4)
        swept = small.sweep("select", [4, 5, 6], executor=client.get_executor())
    assert (tmp_path / "died").exists()
    assert executor.tasks >= 8
    assert design.runs.index.tolist() == alone
    assert not design.warnings
    assert swept.table.value.tolist() == small.sweep("select", [4, 5, 6]).table.value.tolist()


def test_workers_that_imported_pyomo_leave_no_warning_at_exit():
    script = (
        "import ssio_model as ssio\n"
        "model = ssio.Model(factors={'x': {'between': [0, 1]}}, formula='x + I(x^2)', select=3)\n"
        "model.sweep('select', [3, 4], workers=2)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
