"""No fault of the cache stops a kernel, or changes its answer."""

import errno
import importlib.util
import sys

import numba
import pytest
from numba.core import caching

from ssio_model.numerics.compiling import abandoned_when

SOURCE = "from ssio_model.numerics.compiling import compiled\n\n@compiled\ndef times(x):\n    return {} * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Loads a kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernel.py").write_text(SOURCE.format(2))

    def load():
        spec = importlib.util.spec_from_file_location("made_up_kernel", tmp_path / "kernel.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        return module.times

    return load


def was_cached(kernel):
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def with_a_hole(content):
    start = len(content) // 4
    return content[:start] + bytes(start) + content[2 * start :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:40], with_a_hole])
def test_a_damaged_cache_is_replaced(fresh, tmp_path, suffix, damage):
    assert not was_cached(fresh())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not was_cached(fresh())
    assert was_cached(fresh())


def test_a_cache_that_cannot_take_the_file(fresh, tmp_path):
    fresh()(21)
    (file,) = tmp_path.rglob("*.nbi")
    file.unlink()
    file.mkdir()
    assert not was_cached(fresh())


def test_no_folder_can_be_written(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", full)
    assert not was_cached(fresh())
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_full_disk_does_not_bring_back_older_code(fresh, tmp_path, monkeypatch):
    assert fresh()(1) == 2
    (tmp_path / "kernel.py").write_text(SOURCE.format(30))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert fresh()(1) == 30
    assert fresh()(1) == 30


def test_an_abandoned_kernel_can_be_compiled_later(fresh):
    kernel, answers = fresh(), iter([False] * 5 + [True])
    with abandoned_when(lambda: next(answers)):
        kernel(21)
    assert not kernel.signatures
    assert kernel(21) == 42
