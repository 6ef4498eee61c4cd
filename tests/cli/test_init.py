from pathlib import Path

import pandas as pd
import pytest

from ssio_model.tables.model_files.documents import read_document

AWKWARD = """\
Made-up data

Sample ID;Temp (°C);kelvin;dose;dose_min;dose_max;true;site;lot;typo;empty;unit price
007;20;293;1,5;1;2;1;north;A;1;;5
008;;;;1;4;5;south;A;2;;6
009;80;353;2;1;2;2;north;A;x;;7
010;50;323;;0;3;8;south;A;4;;5
011;30;303;4;1;5;3;north;A;5;;6
012;70;343;3;1;5;1;south;A;6;;7
013;40;313;1;1;5;9;north;A;7;;6
"""


def test_the_starter_without_a_table_solves(ssio):
    Path("starter.yaml").write_text(ssio("init").out)
    assert len(ssio("solve", "starter.yaml", "--json").json["runs"]) == 10


def test_the_starter_fits_an_awkward_table_and_solves(ssio):
    Path("my plan.csv").write_text(AWKWARD, encoding="utf-8")
    Path("models").mkdir()
    ran = ssio("init", "my plan.csv", "--out", "models/starter.yaml")
    assert "line 6, column 'typo'" in ran.err
    model = read_document("models/starter.yaml")
    assert (model["experiments"], model["id"]) == ("../my plan.csv", "Sample ID")
    assert model["formula"] == "`Temp (°C)` + dose + true + site"
    assert (model["impute"], model["unknown"]) == ({"dose": ["dose_min", "dose_max"]}, {"Temp (°C)": "observed"})
    assert len(ssio("solve", "models/starter.yaml", "--json").json["runs"]) == model["select"]

    text = Path("models/starter.yaml").read_text(encoding="utf-8")
    assert "kelvin is left out: it follows from" in text
    budgeted = text.replace("# budgets:", "budgets:").replace("#   unit price", "  unit price")
    Path("models/starter.yaml").write_text(budgeted, encoding="utf-8")
    assert "unit price" in ssio("check", "models/starter.yaml").out


def test_the_readers_options_go_into_the_starter(ssio):
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"a": [1, 2, 3], "b": [0, 5, 1]}).to_excel(book, sheet_name="2023", index=False)
        pd.DataFrame({"c": [1, 2, 3], "d": [0, 5, 1]}).to_excel(book, sheet_name="2024", index=False)
    assert "`--sheet '2023'`" in ssio("init", "book.xlsx").err
    Path("starter.yaml").write_text(ssio("init", "book.xlsx", "--sheet", "2024").out)
    assert "c, d" in ssio("check", "starter.yaml").out


def test_a_name_cannot_break_out_of_a_comment(ssio):
    Path("plan.csv").write_text("x,a\x1b\x85select: 9\n1,0\n2,0\n3,0\n", encoding="utf-8")
    Path("starter.yaml").write_text(ssio("init", "plan.csv").out, encoding="utf-8")
    assert read_document("starter.yaml")["select"] == 2


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        ("x\n1\n2\n", ["--out", "model.yaml"], "already exists"),
        ("x\n1\n", [], "at least two rows"),
        ("x\n1\n1\n", [], "x is left out: it never varies"),
    ],
)
def test_refusals(ssio, table, arguments, message):
    Path("plan.csv").write_text(table)
    ran = ssio("init", "plan.csv", *arguments)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
    assert "money" in Path("model.yaml").read_text()
