"""Tables written as folders of Parquet files, and shortlists short enough for a small table to need its passes."""

import itertools

import numpy as np
import pandas as pd

from ssio_model.drivers.partitions import ranking


def plots(rows, seed=0):
    """Sorted by site, so that no file has every level, and with each file's `a` in a range of its own."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "name": [f"plot {row}" for row in range(rows)],
            "a": rng.normal(size=rows) + np.linspace(0, 3, rows),
            "b": rng.uniform(1, 5, rows),
            "c": rng.normal(size=rows),
            "site": np.sort(rng.choice(list("pqr"), rows)),
            "price": rng.uniform(1, 10, rows).round(2),
            "dose": np.where((np.arange(rows) > 0.7 * rows) & (rng.random(rows) < 0.3), np.nan, rng.random(rows)),
        }
    )


def as_folder(table, folder, files=4):
    """The files differ in length, and are written last first."""
    folder.mkdir(exist_ok=True)
    ends = (len(table) * np.linspace(0, 1, files + 1) ** 1.3).round().astype(int)
    for number, (first, last) in reversed(list(enumerate(itertools.pairwise(ends)))):
        table.iloc[first:last].to_parquet(folder / f"part-{number}.parquet", row_group_size=50)
    return folder


def shorten(monkeypatch, batch):
    monkeypatch.setattr(ranking, "_BATCH", batch)
    monkeypatch.setattr(ranking, "_BATCH_FOR_EACH_RUN", 1)
