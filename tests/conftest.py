import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_as_at_a_terminal():
    """A shell starts a background job with Ctrl-C ignored, and then no test could interrupt a solve."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
