"""Totals and notes are refused wherever they stand, and experiments that resemble them are not."""

import itertools

import pandas as pd
import pytest

import ssio_model as ssio

# Made-up data.
HEADER = "id,x,price\n"
FIRST = "a,1,10\nb,2,12\nc,3,9\nd,4,9\n"
SECOND = "e,5,8\nf,6,8\ng,2,8\nh,3,8\n"


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (f"{HEADER}{FIRST}Subtotal,10,40\n{SECOND}Subtotal B,16,32\n", [6, 11]),
        (f"{HEADER}{FIRST}North total,10,40\n{SECOND}South total,16,32\nAll,26,72\n", [6, 11, 12]),
        (f"{HEADER}{FIRST},10,40\n{SECOND},16,32\n", [6, 11]),
        (f"{HEADER}Total (8 runs),26,72\n{FIRST}{SECOND}", [2]),
        (f"{HEADER}{FIRST}Mean,2.5,10\nSD,1.3,1.4\n", [6]),
        (f"{HEADER}{FIRST}Total,,45\n{SECOND}", [6]),
        (f"{HEADER}{FIRST}Итого,10,40\n", [6]),
        (f"{HEADER}{FIRST}Plant 1,10,40\n", [6]),
        ("x,price,id\n1,10,a\n2,12,b\n3,22,Total\n5,8,e\n", [4]),
        ("x,price\n1,10\n2,12\n3,9\n4,9\n10,40\n", [6]),
        ("run,dose,day\na,1,1\nb,2,2\nc,3,3\nd,30,4\n,36,5\n", [6]),
        (f"{HEADER}{FIRST}\nPrices are from May,,\n* estimated\n", [7, 8]),
        (f"{HEADER}{FIRST}Second site,,\n{SECOND}Notes:,,\n", [6, 11]),
        (f"{HEADER},-,$\n{FIRST}", [2]),
        ("id,x,note\na,1,\nb,,\nNote:,,prices from May\n", [4]),
        ("id,x,note\na,1,\nb,,\n,,checked\n", [4]),
        ("run,x\n1,5\n2,\nConfidential,\n", [4]),
        ("run,x\nr1,\nr2,\nPrices are from May,\n", [4]),
    ],
)
def test_each_stray_row_is_named(read, content, lines):
    with pytest.raises(ssio.ModelError, match=r"[Dd]elete it") as caught:
        read(content)
    assert [fault.partition(":")[0] for fault in str(caught.value).splitlines()] == [
        f"plan.csv, line {line}" for line in lines
    ]


RATINGS = ("Poor", "Average", "Good")


@pytest.mark.parametrize(
    "content",
    [
        "rating,x\nPoor,1\nAverage,2\nGood,3\n",
        "x,rating\n" + "".join(f"{x},{rating}\n" for x, rating in itertools.product([1, 2, 3], RATINGS)),
        "rating,x\n" + "".join(f"{rating},{x}\n" for rating, x in itertools.product(RATINGS, [1, 2, 3])),
        "assay,x,y\nTotal N,1,4\nNitrate,2,5\nTotal N,7,1\nNitrate,3,3\n",
        "run,dose\na,1\nb,2\nc,3\nd,4\ne,10\n",
        "a,b,c\n0,0,0\n0,0,1\n0,1,0\n1,0,0\n1,1,1\n",
        "run,x\nslot 1,1\nslot 2,\nspare,\n",
    ],
)
def test_experiments_that_resemble_them_are_kept(read, content):
    assert len(read(content)) == content.count("\n") - 1


def test_the_way_out_is_to_say_that_the_column_is_text(read):
    assert len(read(f"{HEADER}{FIRST}Total,10,40\nthe spare slot,,\n", text_columns=["id"])) == 6
    table = pd.DataFrame({"id": ["a", "b", "Total", "c"], "x": [1, 2, 3, 1]})
    with pytest.raises(ssio.ModelError, match=r"row 2: the row 'Total' seems to sum up.*Categorical"):
        ssio.Model(table, formula="x", select=2).solve()
    assert max(ssio.Model(table.astype({"id": "category"}), formula="x", select=2).solve().runs.x) == 3
