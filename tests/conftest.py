import gc
import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_as_at_a_terminal():
    """A shell starts a background job with Ctrl-C ignored, and then no test could interrupt a solve."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True, scope="session")
def few_garbage_collections():
    """Each full collection walks all that the libraries hold, so make them rare."""
    before = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(50_000)
    yield
    gc.set_threshold(*before)


@pytest.fixture
def without_enumeration(monkeypatch):
    """A problem that is small enough for a test to enumerate would otherwise never reach the searches or the trees."""
    monkeypatch.setattr("ssio_model.engine.branch.every_design._MOST_RUNS", 0)
