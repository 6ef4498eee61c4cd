import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssio_constraints.errors import ModelError
from ssio_model.tables.formats.read import read_table
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain


def levels_of(cells, **options):
    table = Table.from_frame({"x": cells}, **options)
    codes, names = table.levels("x")
    return [names[code] if code >= 0 else None for code in codes], [level for _, level in table.doubts]


def test_names_are_matched_loosely_unless_that_is_ambiguous():
    table = Table.from_frame({"Body Mass": [1], "T": [2], "t": [3]})
    assert [table.resolve(name) for name in ("bodymass", "T", "t")] == ["Body Mass", "T", "t"]
    with pytest.raises(ModelError, match="could be any of 'T' and 't'"):
        table.resolve(" t")
    with pytest.raises(ModelError, match="Did you mean 'Body Mass'"):
        table.resolve("body mas")


def test_all_faults_are_reported_together(read):
    table = read("a,b\nx,1\n2,y\nz,3\n4,5\n")
    with pytest.raises(ModelError) as caught:
        table.require_numbers(["a", "b", "c"])
    for part in ("line 2, column 'a'", "line 4, column 'a'", "line 3, column 'b'", "no column 'c'"):
        assert part in str(caught.value)


def test_a_word_among_a_few_numbers_may_be_meant_as_a_level():
    with pytest.raises(ModelError, match=r"'control' is not a number\. If the column holds levels.*text:"):
        Table.from_frame({"x": ["1", "2", "control"] * 2}).numbers("x")


def test_taken_rows_keep_their_lines_and_options(read):
    table = read("a;b\nx;1\n1.200;2\n3;y\n4\n", decimal=",")
    assert_array_equal(table.take(np.array([1, 2])).numbers("a"), [1200, 3])
    with pytest.raises(ModelError, match=r"(?s)line 4, column 'b': 'y' is not.*line 5, column 'b': the line ends"):
        table.take(np.array([1, 2, 3])).numbers("b")


def test_a_long_list_of_faults_is_cut_short():
    with pytest.raises(ModelError, match="990 more"):
        Table.from_frame({"x": ["word"] * 1000}).numbers("x")


@pytest.mark.parametrize(
    ("cells", "numeric"),
    [
        (["1", "2", "oops"], True),
        (["1", "2", "lost", "lost", "lost"], True),
        (["", "NA"], True),
        (["Pd", "Pt", "3"], False),
        (["007", "008"], False),
        (["-", "+"], False),
        ([True, False], False),
        (pd.Categorical([1, 2]), False),
    ],
)
def test_which_columns_are_meant_as_numbers(cells, numeric):
    assert Table.from_frame({"x": cells}).is_numeric("x") is numeric


@pytest.mark.parametrize(
    ("cells", "expected", "doubts"),
    [
        (["NA", "EU", "", "?"], ["NA", "EU", None, None], ["NA"]),
        (["007", "7", "NA"], ["007", "7", "NA"], ["NA"]),
        (["NA", "NA"], ["NA", "NA"], ["NA"]),
        (["F", "."], ["F", "."], ["."]),
        (["-", "+"], ["-", "+"], []),
        (["-", "+", "NA"], ["-", "+", "NA"], ["NA"]),
        (["Pd", "Pd."], ["Pd", "Pd."], ["Pd."]),
        (["Pd", "Pd", "\uff30\uff44"], ["Pd", "Pd", "Pd"], []),
        (["1", "1.0", "NA", "10"], ["1", "1", None, "10"], []),
        (["1.1", "1.10"], ["1.1", "1.10"], []),
        (["NORTH", "North", " North", "nor th"], ["North"] * 4, []),
        (["Co", "CO", " Co"], ["Co", "CO", "Co"], ["CO"]),
        (["AaBb", "AaBb", "aabb"], ["AaBb", "AaBb", "aabb"], ["aabb"]),
        (pd.Categorical(["Co", "CO", "NA", "N/A"]), ["Co", "CO", "NA", None], []),
        (["p 1 12", "p 11 2"], ["p 1 12", "p 11 2"], []),
        (["9007199254740992", "9007199254740993"], ["9007199254740992", "9007199254740993"], []),
        ([2**53, 2**53 + 1], ["9007199254740992", "9007199254740993"], []),
    ],
)
def test_levels(cells, expected, doubts):
    assert levels_of(cells) == (expected, doubts)


def test_a_text_column_is_taken_as_typed():
    assert levels_of(["Co", "CO", "?"], text_columns=["x"]) == (["Co", "CO", "?"], [])


def test_levels_are_sorted_unless_the_caller_ordered_them():
    table = Table.from_frame({"a": ["b", "A"], "n": [10, 9], "c": pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"])})
    assert [list(table.levels(name)[1]) for name in "anc"] == [["A", "b"], ["9", "10"], ["lo", "hi"]]


def test_ids_must_be_present_and_distinct(read):
    with pytest.raises(ModelError, match=r"(?s)line 3.*every row needs one.*line 4.*'a' is already taken \(line 2\)"):
        read("run,x\na,1\n,2\na ,3\n").ids("run")


def test_output_rows_have_numbers_as_numbers_and_the_rest_as_typed(read):
    table = read("run;code;price;count;note\n1.10;007;1,5 €;3;NA\n1.1;008;;4;dry\n")
    table.ids("run")
    typed = table.typed([0, 1, 0])
    assert typed.iloc[0].tolist() == ["1.10", "007", 1.5, 3, "NA"]
    assert typed.iloc[1].isna().tolist() == [False, False, True, False, False]
    assert list(typed.index) == [0, 1, 0]


def test_a_frame_keeps_its_index_and_is_neither_changed_nor_copied():
    frame = pd.DataFrame({"x": [1.0, np.nan], 3: [1, 2]}, index=pd.Index(["a", "b"], name="run"))
    before, table = frame.copy(), Table.from_frame(frame)
    assert np.shares_memory(table.numbers("x"), table.frame["x"].to_numpy())
    assert not table.numbers("x").flags.writeable
    assert (table.ids("run"), table.place(1), table.label("3")) == (["a", "b"], "the table, row 1 (index b)", 3)
    typed = table.typed([1, 0])
    pd.testing.assert_frame_equal(typed, before.iloc[[1, 0]])
    typed.iloc[0, 0] = 9
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "data",
    [
        np.array([[1.0], [np.nan], [2.5]]),
        np.ma.array([[1.0], [7.0], [2.5]], mask=[[0], [1], [0]]),
        [[1], [None], [2.5]],
        [{"0": 1}, {}, {"0": "2.5"}],
        pd.DataFrame({0: pd.array([1, None, 2.5], dtype="Float64")}),
        pd.DataFrame({0: pd.Categorical([1, None, 2.5])}),
    ],
)
def test_tables_in_memory(data):
    assert_array_equal(Table.from_frame(data).numbers(0), [1, np.nan, 2.5])


@pytest.mark.parametrize("data", [5, np.zeros((2, 2, 2)), [[1, 2], [3]], [{"a": 1}, [2]]])
def test_what_is_not_a_table(data):
    with pytest.raises(ModelError):
        Table.from_frame(data)


@pytest.mark.parametrize("index", [pd.Index(["a", "b"], name="run"), pd.RangeIndex(1, 3, name="run")])
def test_parquet_keeps_a_named_index(tmp_path, index):
    frame = pd.DataFrame(
        {"x": [0.1, np.nan], "site": pd.Categorical(["N", None]), "n": pd.array([1, None])}, index=index
    )
    frame.to_parquet(tmp_path / "plan.parquet")
    table = read_table(tmp_path / "plan.parquet")
    pd.testing.assert_frame_equal(table.frame, frame)
    assert table.ids("run") == [str(label) for label in index]
    assert_array_equal(table.numbers("x"), [0.1, np.nan])
    assert_array_equal(table.levels("site")[0], [0, -1])


def test_parquet_keeps_a_blank_row_and_damage_is_named(tmp_path, read):
    pd.DataFrame({"x": [1.0, np.nan, 3.0]}).to_parquet(tmp_path / "plan.parquet", index=False)
    assert_array_equal(read_table(tmp_path / "plan.parquet").numbers("x"), [1, np.nan, 3])
    with pytest.raises(ModelError, match=r"cut\.parquet is damaged"):
        read((tmp_path / "plan.parquet").read_bytes()[:-20], "cut.parquet")


@pytest.mark.parametrize("data", [np.ones((2, 1)), pd.DataFrame(np.ones((2, 1)))])
def test_later_edits_do_not_reach_the_table(data):
    table = Table.from_frame(data)
    getattr(data, "iloc", data)[0, 0] = 9
    assert_array_equal(table.numbers(0), [1, 1])


def test_control_codes_are_spelled_out():
    assert plain("é\x1b[2J\n\x9b\u202e") == "é\\x1b[2J\\n\\x9b\\u202e"
