"""Workers change how long a solve takes, and never its result."""

import os
import threading
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import ssio_model as ssio
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import Runner


@pytest.fixture(scope="module")
def model():
    """Many designs tie for the best, so that different random streams end at different ones."""
    return ssio.Model(factors=dict.fromkeys("abcde", (-1, 1)), formula="a + b + c + d + e", select=11, criterion="A")


@pytest.fixture(scope="module")
def alone(model):
    return model.solve(workers=1).runs.index.tolist()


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


@pytest.mark.parametrize(
    "keys",
    [
        {"factors": dict.fromkeys("abcde", (-1, 1)), "formula": ".", "select": 11, "criterion": "A"},
        {"factors": {name: {"between": [-1, 1]} for name in "abcd"}, "formula": "quad(a, b, c, d)", "select": 17},
        {"factors": dict.fromkeys("abc", (-1, 0, 1)), "formula": ".", "blocks": {"day": {"count": 3, "size": 3}}},
    ],
)
def test_any_number_of_threads_gives_the_same_design(keys):
    model = ssio.Model(**keys)
    alone = model.solve(workers=1).runs
    assert all(model.solve(workers=count).runs.equals(alone) for count in (2, 5))


def test_tasks_that_are_no_longer_wanted_are_told_to_stop():
    def work(waits, stop):
        while waits and not stop():
            pass
        return threading.current_thread()

    results = Runner(Clock(), 2).run(work, [False] + 20 * [True])
    worker = next(results)
    results.close()
    assert worker is not threading.current_thread()
    assert not worker.is_alive()


def test_threads_give_the_same_design_and_leave_blas_as_it_was(model, alone):
    before = threadpool_info()
    with ThreadPoolExecutor(3) as threads:
        assert model.solve(executor=threads).runs.index.tolist() == alone
    assert threadpool_info() == before


def test_a_broken_pool_loses_no_work_and_is_reported(model, alone):
    with ThreadPoolExecutor(1) as pool:
        design = model.solve(executor=Wrapping(pool, lambda _: lambda *_: 1 / 0))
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
