"""Bad folders, and what a table in partitions can't be combined with."""

import numpy as np
import pytest

import ssio_model as ssio
from partitioned_tables import as_folder, plots
from ssio_model.model.partitions import witnesses

KEYS = {"formula": "a + log(b)", "select": 4}


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "plots"
    folder.mkdir()
    plots(30).to_parquet(folder / "1.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def changed(column, value):
    table = plots(30, seed=1).assign(name=lambda table: table.name + "b")
    table.loc[17, column] = value
    return table


@pytest.mark.parametrize(
    ("second", "keys", "message"),
    [
        (changed("a", np.nan), {}, r"'a' is blank at plots/2.parquet, row 17"),
        (changed("a", np.inf), {}, r"plots/2.parquet, row 17, column 'a'.* is infinite"),
        (changed("b", -1), {}, r"log\(b\) has no finite value at plots/2.parquet, row 17"),
        (changed("site", None), {"formula": "site"}, r"'site' is blank at plots/2.parquet, row 17"),
        (changed("name", "plot 3"), {"id": "name"}, r"plots/2.parquet, row 17, column 'name'.* already taken"),
        (plots(5).drop(columns="b").assign(d=1), {"impute": {"b": [1, 2]}}, r"disagree: plots/2.parquet lacks 'b'"),
        (plots(5).assign(a="high"), {}, r"plots/2.parquet, row 0, column 'a': 'high' is not a number"),
        (plots(5), {"formula": "aa"}, r"no column 'aa' in plots. Did you mean 'a'"),
        (plots(5), {"where": "site == 'x'"}, r"'site' has no level 'x'"),
        (plots(5), {"include": [35]}, r"no row '35'.* from 0 to 34"),
    ],
)
def test_a_fault_names_its_file_and_row(folder, second, keys, message):
    second.to_parquet(folder / "2.parquet")
    with pytest.raises(ssio.ModelError, match=message):
        ssio.Model(folder, **KEYS | keys).solve()


def test_files_may_differ_in_the_order_and_width_of_their_columns_or_be_empty(folder):
    plots(0).to_parquet(folder / "0.parquet")
    plots(2).assign(a=[-50, 50], dose=None).iloc[:, ::-1].to_parquet(folder / "2.parquet")
    runs = ssio.Model(folder, formula="a", select=2).solve().runs
    assert runs.a.to_dict() == {30: -50, 31: 50}


def test_a_damaged_file_a_subfolder_and_an_empty_folder_are_named(folder):
    (folder / "2.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(ssio.ModelError, match=r"plots/2.parquet is damaged"):
        ssio.Model(folder, **KEYS).solve()
    with pytest.raises(ssio.ModelError, match="subfolder plots"):
        ssio.Model(folder.parent, **KEYS).solve()
    (folder / "empty").mkdir()
    with pytest.raises(ssio.ModelError, match=r"no file in it ends in \.parquet"):
        ssio.Model(folder / "empty", **KEYS).solve()


def test_a_file_that_changes_between_passes_is_an_error(tmp_path):
    folder = as_folder(plots(2500), tmp_path)
    with pytest.raises(ssio.ModelError, match=r"part-2.parquet changed while"):
        ssio.Model(folder, **KEYS).solve(progress=lambda _: plots(9).to_parquet(folder / "part-2.parquet"))


def test_where_that_leaves_no_row_is_infeasible(folder):
    with pytest.raises(ssio.InfeasibleError, match="No row of plots can meet `where`"):
        ssio.Model(folder, **KEYS, where="a > 99").solve()


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"group": "site"}, "`group`"),
        ({"unknown": {"dose": [0, 1]}}, "`unknown`"),
        ({"targets": {"standard_error": 3}}, "`targets`"),
        ({"blocks": {"day": {"by": "site"}}}, "`blocks`"),
        ({"budgets": {"sites": {"setup": {"by": "site", "cost": 1}, "at_most": 2}}}, "`setup`"),
        ({"criterion": "G"}, "G without a `region`"),
        ({"formula": "bs(a, df=5)", "select": 8}, "`bs` with `df`"),
        ({"select": None}, "no `select`"),
        ({"formula": "a + name"}, "different cells, as 'name' has"),
    ],
)
def test_what_does_not_work_is_refused_by_name(folder, keys, named, monkeypatch):
    monkeypatch.setattr(witnesses, "MOST_LEVELS", 20)
    with pytest.raises(ssio.ModelError, match=f"{named}.* can't be used where `experiments` is a folder"):
        ssio.Model(folder, **KEYS | keys).solve()


def test_only_the_default_solve_reads_partitions(folder):
    model = ssio.Model(folder, **KEYS)
    for use in (model.compare, model.to_pyomo, lambda: model.sweep("select", [4]), lambda: model.evaluate(plots(4))):
        with pytest.raises(ssio.ModelError, match="`evaluate`, `compare`, `sweep`"):
            use()
    with pytest.raises(ssio.ModelError, match="The method 'anneal'"):
        model.solve(method="anneal")
