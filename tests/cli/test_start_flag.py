"""`ssio solve --start FILE`."""

from pathlib import Path


def test_a_run_sheet_is_a_start(ssio):
    best = ssio("solve", "model.yaml", "--json", "--out", "sheet.csv").json["value"]
    again = ssio("solve", "model.yaml", "--json", "--start", "sheet.csv", "--time-limit", "1e-6")
    assert again.json["value"] <= best * (1 + 1e-9)


def test_the_start_is_never_overwritten(ssio):
    ssio("solve", "model.yaml", "--out", "sheet.csv")
    before = Path("sheet.csv").read_bytes()
    assert ssio("solve", "model.yaml", "--start", "sheet.csv", "--out", "sheet.csv").code == 2
    assert Path("sheet.csv").read_bytes() == before
