import pytest

from ssio_model.tables.formats.read import read_table


@pytest.fixture
def read(tmp_path):
    """Saves text or bytes as a file, and reads that as a table."""

    def save_and_read(content, name="plan.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return save_and_read
