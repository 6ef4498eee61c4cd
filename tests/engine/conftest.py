import pytest


@pytest.fixture(autouse=True)
def searched_in_full(without_enumeration):
    """These tests are of the other phases. Those of enumeration itself override this."""
