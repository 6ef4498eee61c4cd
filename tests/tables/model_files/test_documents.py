import json
import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ssio_constraints.errors import ModelError
from ssio_model.tables.model_files.documents import read_document, write_document


@pytest.fixture
def load(tmp_path):
    def save_and_load(text, encoding="utf-8"):
        (tmp_path / "model.yaml").write_bytes(text.encode(encoding))
        return read_document(tmp_path / "model.yaml")

    return save_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings(load, encoding):
    assert load("id: Größe\r\nselect: 1e3\r\n", encoding) == {"id": "Größe", "select": 1000}


def test_only_what_yaml_1_2_calls_a_number_or_a_truth_is_one(load):
    document = load('a: [no, on, 007, 2024-01-02, 1:30, "500", 1e3, -.inf, true, ~, NA, 1_2, 0x1F, =]\n1.10: x')
    assert document == {
        "a": ["no", "on", "007", "2024-01-02", "1:30", "500", 1000, -math.inf, True, None, "NA", "1_2", "0x1F", "="],
        "1.10": "x",
    }


def test_no_break_spaces_from_a_web_page(load):
    assert load("a:\n\xa0\xa0b:\xa01\nc: 'x:\xa0y'") == {"a": {"b": 1}, "c": "x:\xa0y"}


def test_a_merge_of_a_merge(load):
    assert load("a: &a {x: 1}\nb: &b {<<: *a, x: 2}\nc: {<<: *b, y: 3}")["c"] == {"x": 2, "y": 3}


def test_json_with_tabs(load):
    assert load(json.dumps({"a": [1, "😀"]}, indent="\t")) == {"a": [1, "😀"]}


def test_aliases_and_merges(load):
    assert load("a: &r {x: 1, y: 2}\nb: {<<: *r, y: 3}\nc: *r") == {
        "a": {"x": 1, "y": 2},
        "b": {"x": 1, "y": 3},
        "c": {"x": 1, "y": 2},
    }


LAUGHS = "k0: &k0 [1, 1]\n" + "".join(f"k{n}: &k{n} [*k{n - 1}, *k{n - 1}, *k{n - 1}]\n" for n in range(1, 30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("- 1", "must hold keys"),
        ("a: 1\nb: {c: 1, c: 2}", "line 2, column 11: the key 'c' is given twice"),
        ("a: &r {x: 1}\nb: {<<: *r, y: 1, y: 2}", "the key 'y' is given twice"),
        ("[a]: 1", "a key must be a name"),
        ('a: "\\ud83d"', "half a character"),
        ('{"a": 1,\n"a": 2}', "the key 'a' is given twice"),
        ('{\n\t"a": 1,\n\t"a": 2}', "the key 'a' is given twice"),
        ("a: !!python/object/apply:os.getcwd []", "line 1, .* for the tag"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a:\n\tb: 1", "line 2.*spaces in place of tabs"),
        ("a: [1, 2\nb: 3", "line 2.*from line 1"),
        ('a: "C:\\Users\\x.csv"', "single quotation marks"),
        ("a: \x1b", "special characters are not allowed"),
        ("a: &x [*x]", "limit of 50 levels"),
        (LAUGHS, "limit of 100,000 values"),
        ("a: " + "[" * 5000, "limit of 50 levels"),
        ('{"a": ' + "[" * 5000, "limit of 50 levels"),
        ('{"a": ' + "[" * 60 + "]" * 60 + "}", "limit of 50 levels"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_documents(load, text, message):
    with pytest.raises(ModelError, match=message):
        load(text)


texts = st.text(max_size=6) | st.sampled_from(
    ["_1", "007", "1e3", "no", "null", "<<", "a: b", "a ", "True", ".inf", "-"]
)
scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | texts
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3))


@settings(derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck))
@given(st.dictionaries(texts, values, min_size=1, max_size=3), st.sampled_from(["model.yaml", "model.json"]))
def test_what_is_written_reads_back(tmp_path, document, name):
    write_document(tmp_path / name, document)
    assert json.dumps(read_document(tmp_path / name)) == json.dumps(document)


def test_written_yaml_is_short_and_plain(tmp_path):
    write_document(tmp_path / "m.yaml", {"select": np.int64(3), "impute": {"t": (0.5, math.inf)}, "features": ["a"]})
    assert (tmp_path / "m.yaml").read_text() == "select: 3\nimpute:\n  t: [0.5, .inf]\nfeatures: [a]\n"


@pytest.mark.parametrize(
    ("text", "cause"), [("// May\n[]", "no comments"), ('[{"x": 1},\n]', "no comma after the last"), ("\n", "is empty")]
)
def test_what_is_wrong_with_json_is_named(read, text, cause):
    with pytest.raises(ModelError, match=cause):
        read(text, "plan.json")


def test_a_model_file_copied_with_its_code_fence(tmp_path):
    (tmp_path / "model.yaml").write_text("```yaml\nselect: 2\n```\n")
    assert read_document(tmp_path / "model.yaml") == {"select": 2}
