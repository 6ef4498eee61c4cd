"""Reading Parquet files."""

from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from ssio_model.tables.arrow import frame_of_arrow
from ssio_model.tables.frames import check_shape
from ssio_model.tables.origin import Origin
from ssio_model.tables.refusals import damage_reported
from ssio_model.tables.text import plain


def read_parquet(path: Path) -> tuple[Any, Origin]:
    source = plain(path.name)
    with damage_reported(source, "a Parquet file"), pyarrow.parquet.ParquetFile(path) as file:
        check_shape(source, file.metadata.num_rows, len(file.schema_arrow.names))
        # Each column is read alone, so that the table is never held twice.
        frame = frame_of_arrow(file.schema_arrow, file.metadata.num_rows, partial(file.read, use_threads=False))
    pa.default_memory_pool().release_unused()
    return frame, Origin(source, path)
