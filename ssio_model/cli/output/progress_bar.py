"""The progress bar, which only a terminal gets."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ssio_model.cli.output import streams
from ssio_model.engine.outcome import Progress

_NEARLY_DONE = 0.999  # at 100% rich stops the clock, yet a sweep or a comparison goes on to another solve


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description:<10}"),
        progress.BarColumn(bar_width=14),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[standing]}"),
    )
    with progress.Progress(
        *columns, console=streams.console(sys.stderr), transient=True, refresh_per_second=5, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=1, standing="")

        def update(state: Progress) -> None:
            done = None if state.done is None else min(state.done, _NEARLY_DONE)
            bar.update(task, description=state.phase, completed=done, standing=standing(state))

        yield update


def standing(state: Progress) -> str:
    parts = [f"{name} {number:.5g}" for name, number in (("best", state.value), ("bound", state.bound)) if number]
    if state.value and state.bound:
        parts.append(f"gap {max(1 - state.bound / state.value, 0):.2%}")
    return "  ".join(parts)
