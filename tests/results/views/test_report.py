"""The plots and the HTML report."""

import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from made_up_results import design_of, small_design, small_model, small_table
from ssio_model.engine.outcome import Stage

MATRIX = np.array([[1, 20, 1], [1, 200 / 3, 2], [1, 50, 4]])
COVARIANCE = np.linalg.inv(MATRIX.T @ MATRIX)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def words_in_pictures(self):
        pictures = (ElementTree.fromstring(base64.b64decode(address.split(",")[1])) for address in self.addresses)
        return {text for picture in pictures for text in picture.itertext()}


def drawn(figure):
    return {collection.get_label(): collection for collection in figure.axes[0].collections}


def test_the_runs_plot_tells_candidates_runs_and_imputed_cells_apart():
    parts = drawn(small_design().plot("runs", x="temp", y="dose"))
    assert parts["candidate"].get_offsets().tolist() == [[20, 1], [50, 4], [80, 3]]
    assert parts["run"].get_offsets().tolist() == [[20, 1], [50, 4]]
    assert parts["run, blank set"].get_offsets().tolist() == [[200 / 3, 2]]
    ranges = [segment.tolist() for segment in parts["range of a blank"].get_segments()]
    assert ranges == [[[20, 1], [80, 1]], [[20, 2], [80, 2]]]


def test_an_unknown_cell_is_drawn_as_its_range():
    parts = drawn(design_of(small_model(impute={}, unknown={"temp": [20, 80]}), [0, 1, 2]).plot())
    assert "run, blank set" not in parts
    assert parts["run, cell unknown"].get_segments()[0].tolist() == [[20, 2], [80, 2]]


def test_the_precision_plots_show_the_designs_covariance():
    design, errors = small_design(), np.sqrt(np.diag(COVARIANCE))
    assert [bar.get_width() for bar in design.plot("errors").axes[0].patches] == pytest.approx(errors)
    shades = design.plot("correlations").axes[0].collections[0].get_array()
    np.testing.assert_allclose(shades, COVARIANCE / np.outer(errors, errors))


def test_the_fraction_of_design_space_curve_is_the_sorted_variances():
    model = ssio.Model(pd.DataFrame({"x": [-2, -1, 0, 1]}), formula="x", select=2)
    shares, variances = design_of(model, [1, 3]).plot("variance").axes[0].lines[0].get_data()
    assert shares.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert variances[1:] == pytest.approx([0.5, 1, 1, 2.5])  # (1 + x^2) / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "pie"}, "Choose one of"),
        ({"x": "tmp"}, "Did you mean 'temp'"),
        ({"kind": "annealing"}, "no annealing"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(arguments, message):
    with pytest.raises(ssio.ModelError, match=message):
        small_design(history=()).plot(**arguments)


def test_the_report_is_whole_self_contained_and_keeps_text_as_text(tmp_path):
    script, mathtext = "<script>alert(1)</script>", r"$\oops{$"
    table = small_table().rename(columns={"dose": mathtext}).assign(note=script)
    model = small_model(table=table, formula=f"temp + `{mathtext}`", budgets={script: {"cost": "price", "at_most": 70}})
    design = design_of(model, [0, 1, 2], [[20], [70], [50]], warnings=(script,))
    design.report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert page.text.count(script) == 6  # three runs, the budget twice, and the warning
    assert len(page.addresses) == 5
    assert all(address.startswith("data:") for address in page.addresses)
    assert mathtext in page.words_in_pictures()
    assert "These 3 runs give A = 2, with a proven efficiency of at least 75.0%." in page.text
    assert "60 used (at most 70)" in page.text
    assert "Shadow price: -0.25" in page.text
    design.plot().savefig(io.BytesIO(), format="png")


def test_the_report_stays_small_for_many_candidates_and_says_what_it_lacks(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 2)), columns=["a", "b"])
    design_of(ssio.Model(table, features=["a", "b"], select=20), range(20), history=()).report(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 300_000
    page = Page(tmp_path / "report.html")
    assert "2,000 of the candidates" in page.words_in_pictures()
    assert "Annealing" not in page.text


def test_the_report_opens_with_the_study_and_drops_what_says_nothing(tmp_path):
    factors = {"temp": {"between": [20, 80]}, "kind": ["Pd", "Pt"]}
    model = ssio.Model(factors=factors, formula="yield ~ temp * kind", where="temp <= 70", select=8)
    flat = tuple(Stage(10.0**-k, 2, 2 - k, np.zeros(1), np.zeros(1), 0) for k in range(3))
    design_of(model, [0, 0, 0, 0, 1, 1, 1, 1], [[20], [70]] * 4, history=flat).report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text.split("A design of 8 runs")[-1]
    parts = ["20 to 80", "Pd, Pt", "yield ~ temp * kind", "temp <= 70", "can detect", "lm(yield ~", "smf.ols(", "Bound"]
    assert sorted(parts, key=text.index) == parts
    assert not any(word in text for word in ("Annealing", "Aliases", "blank cell"))


def test_the_report_spells_out_a_dot_and_draws_no_flat_plots(tmp_path):
    ssio.Model(factors={"a": [-1, 1], "b": [-1, 1]}, formula=".", select=4).solve().report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "Modelresponse ~ a + b" in text
    assert "Correlations" not in text
    assert "Fraction of design space" not in text


def test_the_columns_that_the_model_reads_come_first(tmp_path):
    table = {"remark": ["p", "q"], "island": ["n", "s"], "depth": [1, 2]}
    model = ssio.Model(table, features="depth", select=2, quotas={"each": {"by": "island", "at_most": 1}})
    model.solve().report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text.split("The runs to make")[1]
    assert text.index("island") < text.index("depth") < text.index("remark")


def test_a_singular_design_says_what_it_gives_up(tmp_path):
    model = ssio.Model(factors={"x": [-1, 0, 1]}, formula="x + I(x^2)", criterion={"c": {"x": 1}}, select=4)
    design = model.solve()
    design.report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert design.to_dict()["given_up"] == ["Intercept", "I(x^2)"]
    assert "It gives up Intercept and I(x^2)" in " ".join(design.summary().split())
    assert "Interceptnot estimable" in text
    assert "can't estimate Intercept and I(x^2), so ignore" in text
    assert [bar.get_width() for bar in design.plot("errors").axes[0].patches] == pytest.approx([0.5])
