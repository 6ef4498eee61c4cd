"""A folder or a Dask DataFrame, however it was written, gives what the same rows give in one file."""

import itertools
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import ssio_model as ssio

# Made-up data. A straight line is best estimated from the first row and the last.
FIRST = pd.DataFrame({"x": [0.0, 4.0, 5.0]})
SECOND = pd.DataFrame({"x": [3.0, 6.0, 9.0]})
LONG = 2**60 + 1


def runs_of(source, **keys):
    runs = ssio.Model(source, **{"formula": "x", "criterion": "D", "select": 2} | keys).solve().runs
    return runs.sort_values("x")


@pytest.mark.parametrize("name", ["2.parquet.gzip", "2.snappy.parquet", "2.PARQUET", "2_0"])
def test_no_parquet_file_is_skipped(tmp_path, name):
    FIRST.to_parquet(tmp_path / "1.parquet")
    SECOND.to_parquet(tmp_path / name, compression="gzip")
    (tmp_path / "README.md").write_text("Made-up data")
    assert list(runs_of(tmp_path).x) == [0, 9]


def test_a_backup_is_neither_read_nor_skipped(tmp_path):
    FIRST.to_parquet(tmp_path / "1.parquet")
    FIRST.to_parquet(tmp_path / "1.parquet.bak")
    with pytest.raises(ssio.ModelError, match=r"1\.parquet\.bak is a Parquet file"):
        runs_of(tmp_path)


def test_empty_files_and_unused_columns_do_no_harm(tmp_path):
    pd.DataFrame().to_parquet(tmp_path / "0.parquet")
    FIRST.assign(note=[7, 8, 9], tags=[[1], [2], []]).to_parquet(tmp_path / "1.parquet")
    SECOND.assign(note=["a", "b", "c"], tags=1.5, extra=True).to_parquet(tmp_path / "2.parquet")
    (tmp_path / "3.parquet").touch()
    runs = runs_of(tmp_path)
    assert (list(runs.x), list(runs.note), list(runs.extra.isna())) == ([0, 9], ["7", "c"], [True, False])


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([LONG, None, 2]),
        pa.array([LONG, 1, 2], pa.uint64()),
        pa.array([Decimal(LONG), Decimal(1), Decimal(2)], pa.decimal128(20, 0)),
    ],
    ids=["blank", "unsigned", "decimal"],
)
@pytest.mark.parametrize("others", [[3, 4, 5], [3.0, None, 5.0]])
def test_long_keys_keep_every_digit(tmp_path, keys, others):
    pyarrow.parquet.write_table(pa.table({"x": FIRST.x, "key": keys}), tmp_path / "1.parquet")
    SECOND.assign(key=others).to_parquet(tmp_path / "2.parquet")
    assert [int(key) for key in runs_of(tmp_path).key] == [LONG, 5]
    assert int(runs_of(tmp_path / "1.parquet").key.iloc[0]) == LONG


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 22, 2, name="plot"), pd.Index([10, 3, 4, 5, 6, 20], name="plot")])
def test_a_named_index_is_kept_and_is_no_term(tmp_path, index):
    FIRST.set_axis(index[:3]).to_parquet(tmp_path / "1.parquet")
    SECOND.set_axis(index[3:]).to_parquet(tmp_path / "2.parquet", row_group_size=2)
    assert list(runs_of(tmp_path, id="plot")["plot"]) == [10, 20]


def test_the_keys_of_subfolders_are_columns_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"x": [0.5, 2, 10, 0.5], "site": ["a/b", "c", "a/b", "c"], "price": [1, 1, 1, 9]})
    table.to_parquet(tmp_path, partition_cols=["x", "site"])
    runs = runs_of(tmp_path, budgets={"money": {"cost": "price", "at_most": 5}})
    assert (list(runs.x), list(runs.site)) == ([0.5, 10], ["a/b", "a/b"])


def test_a_wholly_blank_row_is_a_candidate_in_a_file_as_in_a_folder(tmp_path):
    pd.DataFrame({"x": [0, np.nan, 1]}).to_parquet(tmp_path / "1.parquet", index=False)
    for source in (tmp_path, tmp_path / "1.parquet"):
        assert list(runs_of(source, impute={"x": [0, 9]}).x) == pytest.approx([0, 9])


def test_a_dask_frame_whose_order_changes_is_refused():
    import dask.dataframe as dd

    table = pd.concat([FIRST, SECOND], ignore_index=True).assign(twin=lambda table: table.x)
    turns = itertools.count()
    frame = dd.from_pandas(table, npartitions=1)
    turning = frame.map_partitions(lambda part: part.take(np.roll(range(len(part)), next(turns))), meta=table)
    with pytest.raises(ssio.ModelError, match=r"or their order, changed.*`persist`"):
        runs_of(turning)
    runs = runs_of(turning.persist(scheduler="synchronous"))
    assert list(runs.x) == list(runs.twin) == [0, 9]
