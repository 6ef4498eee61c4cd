import math
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ssio_constraints.errors import ModelError
from ssio_model.tables.columns.number_grammar import parse_number
from ssio_model.tables.table import Table

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def column(cells, **options):
    return Table.from_frame({"x": cells}, **options).numbers("x")


@pytest.mark.parametrize(
    ("text", "value"),
    [("500", 500), (" 1e3 ", 1000), ("\u22122.5", -2.5), ("$1,200.50", 1200.5), ("-inf", -math.inf), ("1.234", 1.234)],
)
def test_numbers_in_model_files(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["", "1,200", "1,5", "1 2", "1_0", "0x10", "nan", "10²", "--1", "1e", "$", "5%"])
def test_what_is_not_a_number_in_a_model_file(text):
    assert parse_number(text) is None


@seeded
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4))
def test_every_float_reads_back_exactly(values):
    assert [parse_number(repr(value)) for value in values] == values
    assert_array_equal(column([repr(value) for value in values]), values)
    assert_array_equal(column([repr(value).replace(".", ",") for value in values], decimal=","), values)


@seeded
@given(
    amounts=st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    places=st.integers(0, 4),
    marks=st.sampled_from([",.", ".,", " ,", " .", "'.", "\u00a0,"]),
    money=st.sampled_from(["{}", "€{}", "{} €", "CHF {}"]),
    minus=st.sampled_from("-\u2212"),
)
def test_a_formatted_column_is_read_rightly_or_refused(amounts, places, marks, money, minus):
    values = [Decimal(amount).scaleb(-places) for amount in amounts]
    local = str.maketrans(",.-", marks + minus)
    cells = [money.format(f"{value:,.{places}f}".translate(local)) for value in values]
    expected = [float(value) for value in values]
    assert_array_equal(column(cells, decimal=marks[1]), expected)
    if places == 0 and marks == ".,":
        return  # with nothing else to go on, 1.234 in a Python string has a decimal point
    try:
        assert_array_equal(column(cells), expected)
    except ModelError as error:
        assert places in (0, 3)
        assert "thousands or decimals" in str(error)


@seeded
@given(st.text("0123456789.,eE+-() $x_\u2212", max_size=7))
def test_a_cell_and_a_model_file_agree_on_any_text(text):
    alone = parse_number(text)
    try:
        in_column = column([text], decimal=".")[0]
    except ModelError:
        assert alone is None or math.isinf(alone)
    else:
        assert alone == in_column or (alone is None and (math.isnan(in_column) or "," in text))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y\n1.234,1\n2.500,2\n", [1.234, 2.5]),
        ("x\ty\n1.234\t1\n2.500\t2\n", [1.234, 2.5]),
        ("x;y\n1.234;0,5\n2.500;2\n", [1234, 2500]),
        ("x\ty\n1.234\t0,5\n2.500\t2\n", [1234, 2500]),
        ("x;y\n1,234;0,5\n2,500;2\n", [1.234, 2.5]),
        ("x;y\n1.234;0.5\n2.500;2\n", [1.234, 2.5]),
        ("x;y\n1,234;1\n0,5;2\n", [1.234, 0.5]),
        ('x,y\n"1,234",0.5\n"2,500",2\n', [1234, 2500]),
        ('x,y\n"$1,234",1\n$5,2\n', [1234, 5]),
        ("x;y\n1.200 €;0,5\n950 €;2\n", [1200, 950]),
        ("x,y\n1.859 €,1\n1.90 €,2\n", [1.859, 1.9]),
        ('x,y\n"12,34,567",1\n($5.00),2\n', [1234567, -5]),
        ("x,y\nTRUE,1\nfalse,2\n", [1, 0]),
    ],
)
def test_the_file_settles_the_decimal_mark(read, content, expected):
    assert_array_equal(read(content).numbers("x"), expected)


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n1.234;1\n2;2\n",
        "x;y\n1,234;1\n2;2\n",
        'x,y\n"1,234",1\n2,2\n',
        'x,y\n"1,234",1\n950,2\n',
        'x,y\n1.234,"1,5"\n2,2\n',
        "x;y;z\n1.234;0,5;0.5\n2;2;2\n",
    ],
)
def test_an_open_decimal_mark_is_asked_for(read, content):
    with pytest.raises(ModelError, match=r"plan\.csv, line 2, column 'x': '1.234' could be thousands.*decimal:"):
        read(content).numbers("x")
    assert {read(content, decimal=mark).numbers("x")[0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "3,5"], "row 2.*decimal comma"),
        (["1", "inf"], "row 1.*infinite"),
        (["1", "1e999"], "row 1.*infinite"),
        ([1.0, math.inf], "row 1.*infinite"),
        (["1", "nan(1)"], "row 1.*not a number"),
        (["12%", "5%"], "percentage"),
        (["1", "(5)"], "row 1.*in brackets"),
        (["1.25", "1,375", "1.5"], "row 1.*thousands or decimals"),
        (["$1", "€2"], "row 1.*another currency"),
        (["1", "<0.5"], "row 1.*not a number"),
        (["1", "12 34"], "row 1.*not a number"),
        (["1", "1.2.2024"], "row 1.*not a number"),
    ],
)
def test_what_is_not_a_number_in_a_column(cells, message):
    with pytest.raises(ModelError, match=message):
        column(cells)


@pytest.mark.parametrize("other", ["1", "0.5"])
@pytest.mark.parametrize("price", ["{} €", "EUR {}", "${}"])
def test_a_price_is_not_taken_to_have_three_decimals(read, price, other):
    content = f"x,price\n{other},{price.format('1.200')}\n2,{price.format(950)}\n"
    with pytest.raises(ModelError, match=r"line 2, column 'price'.*thousands or decimals.*decimal:"):
        read(content).numbers("price")
    assert_array_equal(read(content, decimal=",").numbers("price"), [1200, 950])


def test_no_program_writes_1_200_beside_950():
    with pytest.raises(ModelError, match="thousands or decimals"):
        column(["1.200", "950"])
