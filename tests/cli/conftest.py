import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from ssio_model.cli.entry_point import run

# Of any two rows, a and c are best: trace(M^-1) = 1/100 + 1. Within 3 for money, b and c give 1/81 + 1.
TABLE = "run,x,y,price\na,10,0,5\nb,9,0,2\nc,0,1,1\n"
MODEL = "experiments: plan.csv\nid: run\nfeatures: [x, y]\nselect: 2\nbudgets: {money: {cost: price, at_most: 9}}\n"


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, holding model.yaml and plan.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "SSIO_TRACEBACK"):
        monkeypatch.delenv(name, raising=False)
    Path("plan.csv").write_text(TABLE)
    Path("model.yaml").write_text(MODEL)
    return tmp_path


@pytest.fixture
def ssio(folder, capsys):
    return lambda *arguments: Ran(run(arguments), *capsys.readouterr())
