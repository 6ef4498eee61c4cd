"""Whatever a column holds, a model that doesn't use it is solved, shown and saved as if it weren't there."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import ssio_model as ssio

DOSES = ["1.5", "2.125", "30"]  # text, and one in doubt, so that the other columns are asked for their decimal mark
ARROW = {
    "list": pa.array([[1, 2], None, []]),
    "list of text": pa.array([["a"], ["b", None], []], pa.large_list(pa.string())),
    "fixed list": pa.array([[1.0, 2.0]] * 3, pa.list_(pa.float32(), 2)),
    "string view": pa.array(["a", None, "c"], pa.string_view()),
    "binary view": pa.array([b"\xff", None, b"c"], pa.binary_view()),
    "binary": pa.array([b"\xff\x00", None, b"c"]),
    "struct": pa.array([{"a": 1}, None, {"a": None}]),
    "map": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int8())),
    "null": pa.nulls(3),
    "decimal": pa.array([Decimal("1.10"), None, Decimal(3)]),
    "dictionary": pa.array(["a", None, "a"]).dictionary_encode(),
    "half": pa.array(np.ones(3, np.float16)),
    "far date": pa.array([2**30, None, 0], pa.date32()),
    "far instant": pa.array([2**60, None, 0], pa.timestamp("ms")),
    "unknown zone": pa.array([1, None, 0], pa.timestamp("ms", "Mars/Olympus")),
    "time": pa.array([1, None, 0], pa.time64("ns")),
    "duration": pa.array([1, None, 0], pa.duration("ms")),
}
PANDAS = {
    "objects": [np.eye(2), {"a": {1}}, np.array(1.0)],
    "frames": [pd.Series([1, 2]), None, (1, [2])],
    "odd numbers": [10**400, Decimal("NaN"), Decimal("1e999")],
    "half a character": pd.Series(["\ud83d", "b", "c"], dtype=object),
    "complex": np.array([1j, 2, 3]),
    "infinite": [np.inf, 0, -np.inf],
    "periods": pd.period_range("2025", periods=3, freq="M"),
    "intervals": pd.cut([1, 2, 3], 2),
    "sparse": pd.arrays.SparseArray([0, 1, 0]),
    "tuples": pd.Categorical([(1, 2), (1, 2), (3, 4)]),
    "mixed": [datetime.date(2025, 1, 1), b"\xff", pd.NaT],
}


def check(experiments, folder):
    model = ssio.Model(experiments=experiments, formula="dose", select=2, criterion="D")
    design = model.solve()
    assert [run["values"]["dose"] for run in json.loads(design.to_json())["runs"]] == [1.5, 30]
    assert "proven optimal" in design.summary()
    design._repr_html_().encode()
    for suffix in ("csv", "xlsx", "json", "parquet"):
        design.save(folder / f"runs.{suffix}")
        assert model.evaluate(folder / f"runs.{suffix}").value == pytest.approx(1 / 28.5)
    model.save(folder / "model.yaml")
    assert ssio.load(folder / "model.yaml").solve().value == pytest.approx(1 / 28.5)


@pytest.mark.parametrize("route", ["parquet", "arrow", "pandas"])
def test_arrow_types(tmp_path, route):
    experiments = pa.table({**ARROW, "dose": DOSES})
    if route == "parquet":
        pyarrow.parquet.write_table(experiments, tmp_path / "plan.parquet")
        experiments = tmp_path / "plan.parquet"
    elif route == "pandas":
        experiments = experiments.to_pandas(types_mapper=pd.ArrowDtype)
    check(experiments, tmp_path)


def test_python_objects(tmp_path):
    check(pd.DataFrame({**PANDAS, "dose": DOSES}), tmp_path)


def test_parquet_that_pandas_wrote_from_arrow_columns(tmp_path):
    columns = {kind: pd.arrays.ArrowExtensionArray(ARROW[kind]) for kind in ("list", "struct", "dictionary", "binary")}
    pd.DataFrame({**columns, "dose": DOSES}, index=list("abc")).to_parquet(tmp_path / "plan.parquet")
    check(tmp_path / "plan.parquet", tmp_path)


def test_a_string_view_can_be_used(tmp_path):
    pyarrow.parquet.write_table(pa.table({"dose": pa.array(DOSES, pa.string_view())}), tmp_path / "plan.parquet")
    check(tmp_path / "plan.parquet", tmp_path)


@pytest.mark.parametrize("route", ["csv", "xlsx", "parquet", "frame", "records"])
def test_a_repeated_name_is_an_error_only_where_used(tmp_path, route):
    names = ["note", "dose", "note"]
    experiments = tmp_path / f"plan.{route}"
    frame = pd.DataFrame([[1, 1.5, 2], [3, 2, 4], [5, 30, 7]], columns=names)
    if route == "csv":
        frame.to_csv(experiments, index=False)
    elif route == "xlsx":
        frame.to_excel(experiments, index=False)
    elif route == "parquet":
        pyarrow.parquet.write_table(pa.table([column for _, column in frame.items()], names=names), experiments)
    elif route == "frame":
        experiments = frame
    else:
        experiments = [{"dose": 1.5, "Note": 1}, {"dose": 2, "note": 2}, {"dose": 30}]
    check(experiments, tmp_path)
    for formula in ("note", "."):
        with pytest.raises(ssio.ModelError, match=r"more than one column is named 'note'|spell one column as"):
            ssio.Model(experiments=experiments, formula=formula, select=3).solve()


def test_a_very_long_cell_in_a_text_file(tmp_path):
    (tmp_path / "plan.csv").write_text(f"dose,genome\n1.5,{'ACGT' * 50_000}\n2,A\n30,C\n")
    check(tmp_path / "plan.csv", tmp_path)
