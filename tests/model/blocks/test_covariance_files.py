"""A covariance matrix as people save it."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

NAMES = ["Ash", "Birch", "Cedar", "Elm", "Fir"]
PLACES = np.array([0.0, 0.4, 1.5, 1.9, 4.0])
WHOLE = pd.DataFrame(np.exp(-np.abs(PLACES[:, None] - PLACES)) + np.diag(PLACES), index=NAMES, columns=NAMES)
OWN = WHOLE.iloc[:4, :4]
MIXED = [2, 0, 3, 1]
FORMS = {
    "further sites": lambda path: WHOLE.iloc[::-1].to_csv(path),
    "only rows named": lambda path: OWN.iloc[MIXED, MIXED].set_axis([*"pqrs"], axis=1).to_csv(path),
    "only columns named": lambda path: OWN.iloc[MIXED, MIXED].to_csv(path, index=False),
    "names last": lambda path: OWN.iloc[MIXED].assign(note="seen", name=OWN.index[MIXED]).to_csv(path, index=False),
    "one triangle": lambda path: OWN.where(np.tri(4, dtype=bool)).to_csv(path),
    "bare and quoted": lambda path: OWN.to_csv(path, header=False, index=False, quoting=1),
    "bare workbook": lambda path: OWN.to_excel(path, header=False, index=False, engine="openpyxl"),
}


def value_with(path, **keys):
    sites = {"tree": NAMES[:4], "x": [1, 2, 4, 8]}
    model = ssio.Model(sites, formula="x", select=3, correlation={"matrix": path}, **keys)
    return model.evaluate({"tree": NAMES[:3], "x": [1, 2, 4]}).value


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("keys", [{}, {"id": "tree"}], ids=["no id", "id"])
def test_each_form_gives_the_same_covariance(form, keys, tmp_path):
    path = tmp_path / ("v.xlsx" if "workbook" in form else "v.csv")
    FORMS[form](path)
    terms = np.array([[1, 1], [1, 2], [1, 4]])
    information = terms.T @ np.linalg.solve(OWN.iloc[:3, :3], terms)
    assert value_with(path, **keys) == pytest.approx(np.linalg.det(information) ** -0.5)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (OWN.rename(index={"Elm": "Elms"}), "names some candidates, but not 'Elm'"),
        (OWN.mask(np.eye(4, k=1, dtype=bool)), "blank at .*line 2, column 'Birch'"),
        (OWN.iloc[:, :3], "needs 4 rows and columns"),
    ],
)
def test_a_faulty_matrix_is_refused_with_its_fault(matrix, message, tmp_path):
    matrix.to_csv(tmp_path / "v.csv")
    with pytest.raises(ssio.ModelError, match=message):
        value_with(tmp_path / "v.csv", id="tree")
