"""Each build of the kernels, and what happens when one is damaged."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ssio_model.expressions import tree
from ssio_model.kernels import loading
from ssio_model.kernels.cooling import evaluation

BUILDS = ["avx512", "avx2", "baseline"]
SOLVE = """
import ssio_model as ssio
from ssio_model.kernels import loading
loading.build_for_this_processor = lambda: {!r}
print(ssio.Model(factors={{"x": dict(between=[-1, 1])}}, formula="x + I(x^2)", select=4, criterion="A").solve().value)
print(5e-324 * 2 > 0)
"""


@pytest.mark.parametrize("build", BUILDS[BUILDS.index(loading.build_for_this_processor()) :])
def test_every_build_that_this_processor_can_run_solves_and_leaves_tiny_numbers_alone(build):
    script = SOLVE.format(build).replace("select=4", "blocks=dict(day=dict(count=1, size=4, variance=0))")
    value, has_subnormals = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert (float(value), has_subnormals) == (pytest.approx(2), "True")  # -1, 0, 0 and 1


@pytest.mark.parametrize(
    ("found", "build"), [([], "baseline"), (["X86_V3"], "avx2"), (["AVX2", "AVX512F", "AVX512_SKX"], "avx512")]
)
def test_a_processor_gets_no_build_that_it_lacks_instructions_for(found, build, monkeypatch):
    monkeypatch.setattr("numpy.show_config", lambda mode: {"SIMD Extensions": {"baseline": ["X86_V2"], "found": found}})
    assert loading.build_for_this_processor() == build


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:20_000])])
def test_a_damaged_or_missing_build_says_how_to_reinstall(harm, tmp_path, monkeypatch):
    shutil.copytree(Path(loading.__file__).parent / "built", tmp_path / "built")
    harm(next(path for path in (tmp_path / "built" / "baseline").iterdir() if path.suffix != ".crc32"))
    monkeypatch.setattr(loading, "__file__", str(tmp_path / "loading.py"))
    monkeypatch.setattr(loading, "build_for_this_processor", lambda: "baseline")
    with pytest.raises(loading.SsioError, match="pip install --force-reinstall"):
        loading._extension.__wrapped__()


def test_the_kernels_compare_numbers_as_expressions_do():
    assert evaluation.ROUNDING == tree.ROUNDING
