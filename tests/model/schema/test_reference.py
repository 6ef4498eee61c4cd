import runpy
from pathlib import Path

DOCS = Path(__file__).parents[3] / "docs"


def test_the_reference_is_current():
    for name, text in runpy.run_path(str(DOCS / "make_reference.py"))["files"]().items():
        assert (DOCS / name).read_text(encoding="utf-8") == text, "Run docs/make_reference.py."
