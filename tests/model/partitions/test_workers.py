"""The same design wherever the passes run, and stopping between chunks."""

import contextlib
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ssio_model as ssio
from partitioned_tables import as_folder, plots, shorten
from ssio_model.cli.entry_point import run
from ssio_model.engine.runtime.clock import Clock
from ssio_model.model.partitions.shortlist import _Priced

KEYS = {
    "formula": "a + site",
    "scale": "standard",
    "select": 6,
    "budgets": {"money": {"cost": "price", "at_most": 20}},
    "criterion": "I",
}
ROWS = 600


@pytest.fixture(scope="module", autouse=True)
def short_list():
    with pytest.MonkeyPatch.context() as monkeypatch:
        shorten(monkeypatch, 10)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return as_folder(plots(ROWS), tmp_path_factory.mktemp("model") / "plots")


@pytest.fixture(scope="module")
def alone(folder):
    design = ssio.Model(folder, **KEYS).solve()
    assert len(design._study.table) < ROWS / 2
    return design


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["local_directory"] = str(tmp_path_factory.mktemp("dask"))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(design, other):
    pd.testing.assert_frame_equal(design.runs, other.runs, check_dtype=False)
    assert (design.value, design.bound, design.warnings) == (other.value, other.bound, other.warnings)


def as_dask(folder, step=lambda frame: frame):
    """A partition for each file."""
    files = sorted(folder.iterdir())
    return dd.from_map(lambda file: step(pd.read_parquet(file)), files, meta=pd.read_parquet(files[0]).iloc[:0])


def test_threads_processes_and_a_dask_frame_give_the_same_design(folder, alone):
    with ThreadPoolExecutor(2) as threads:
        assert_same(ssio.Model(folder, **KEYS).solve(executor=threads), alone)
    assert_same(ssio.Model(folder, **KEYS).solve(workers=2), alone)
    assert_same(ssio.Model(as_dask(folder), **KEYS).solve(), alone)


def test_a_dask_frame_that_dask_would_repartition_keeps_its_row_numbers(tmp_path):
    table = plots(400)
    frame = dd.read_parquet(as_folder(table.set_index("name"), tmp_path, files=9))
    design = ssio.Model(frame[frame.c > 0], id="name", formula="a + site", select=4).solve()
    with pytest.raises(ssio.ModelError, match="can't be saved"):
        ssio.Model(frame, formula="a").save(tmp_path / "model.yaml")
    kept = table[table.c > 0].reset_index(drop=True)
    assert design.runs.name.tolist() == kept.name[design.runs.index].tolist()
    assert design.value == pytest.approx(ssio.Model(kept, formula="a + site", select=4).evaluate(design.runs).value)


def test_a_dask_frame_stays_on_its_cluster_and_a_killed_worker_changes_nothing(folder, alone, client, tmp_path):
    ours = os.getpid()

    def dying_once(frame):
        assert os.getpid() != ours
        with contextlib.suppress(FileNotFoundError):  # of two workers that try at once, one gets the file
            (tmp_path / "armed").replace(tmp_path / "died")
            os._exit(1)
        return frame

    def arm(_):
        if not (tmp_path / "died").exists():
            (tmp_path / "armed").touch()

    model = ssio.Model(as_dask(folder, dying_once), **KEYS)
    assert_same(model.solve(executor=client.get_executor(), progress=arm), alone)
    assert (tmp_path / "died").exists()


def test_the_command_line_reaches_a_scheduler_and_outlives_a_worker(folder, alone, client, tmp_path, capsys):
    def die_at_the_next_file():
        from ssio_model.tables.partitions.folder import RowGroups

        RowGroups.chunks = lambda *_: ((tmp_path / "died").touch(), os._exit(1))

    client.wait_for_workers(2)
    client.run(die_at_the_next_file, workers=[min(client.nthreads())])
    path = str(folder.parent / "model.yaml")
    ssio.Model(folder, **KEYS).save(path)
    assert run(["solve", path, "--json", "--scheduler", client.scheduler.address]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (tmp_path / "died").exists()
    assert [each["row"] for each in result["runs"]] == alone.runs.index.tolist()
    assert (result["value"], result["bound"], result["warnings"]) == (alone.value, alone.bound, [])
    assert run(["solve", path, "--workers", "2", "--scheduler", client.scheduler.address]) == 2
    assert run(["solve", path, "--out", str(folder / "part-0.parquet")]) == 2


def test_check_counts_the_whole_table(folder, tmp_path, capsys):
    ssio.Model(folder, formula="a + dose", impute={"dose": [0, 1]}, select=4).save(tmp_path / "model.yaml")
    assert run(["check", str(tmp_path / "model.yaml"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["candidates"], found["impute"]) == (ROWS, {"dose": plots(ROWS).dose.isna().sum()})


@pytest.mark.parametrize("stop", ["interrupted", "time_limit"])
def test_a_stop_within_a_pass_gives_a_design_and_no_bound(folder, stop, monkeypatch):
    chunks = []
    price = _Priced.of

    def stopping(*arguments):
        chunks.append(arguments[-1])
        if stop == "interrupted":
            signal.raise_signal(signal.SIGINT)
        else:
            monkeypatch.setattr(Clock, "left", 0.0)
        return price(*arguments)

    monkeypatch.setattr(_Priced, "of", stopping)
    design = ssio.Model(folder, **KEYS).solve(time_limit=1000, workers=1)
    assert len(chunks) == 1
    assert (design.stop, design.status, design.bound) == (stop, "feasible", None)
    assert "before every row had been priced" in design.bound_reason
    assert not ssio.Model(plots(ROWS), **KEYS).evaluate(design.runs).broken
