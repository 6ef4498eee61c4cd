"""A variety trial on a screen: a line for each block, or for each row of a square."""

from ssio_constraints.arrays import Ints
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.panels import EMPTY, by_blocks
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import counted

_MOST_LINES = 30
_LINES_OF_MORE = 10
_ROOM = 66  # characters, for the cells of a line


def layout_grid(runs: FilledRuns, order: Ints | None) -> Grid | None:
    """None unless the treatment is all that there is to say of a run."""
    study = runs.study
    slots = study.problem.slots
    if not (study.is_grid and study.factors == (study.compared,) and slots and slots.levels) or slots.order:
        return None
    panels = by_blocks(runs, order)
    texts = runs.texts(study.factors[0])
    width = max(map(len, texts))
    most = max((_ROOM - max(len(panel.title) for panel in panels)) // (width + 1), 1)
    lines = [(panel, name, row) for panel in panels for name, row in zip(panel.rows, panel.runs, strict=True)]
    shown = lines if len(lines) <= _MOST_LINES else lines[:_LINES_OF_MORE]
    gap = "-" if panels[0].across else ""
    cells = [
        " ".join((gap if run == EMPTY else texts[run]).ljust(width) for run in row[:most]).rstrip()
        + " ..." * bool((row[most:] != EMPTY).any())
        for _, _, row in shown
    ]
    across = panels[0].across
    columns = [
        *([Column("", [panel.title for panel, _, _ in shown], numeric=False)] if panels[0].title else []),
        Column(panels[0].down, [name for _, name, _ in shown]),
        Column(
            f"{study.compared}, by {across}" if across else study.factors[0], cells, numeric=False, widest=_ROOM + 4
        ),
    ]
    hidden = len(texts) - sum(int((row[:most] != EMPTY).sum()) for _, _, row in shown)
    return Grid(columns, [f"Not shown: {counted(hidden, 'more run')}. The run sheet has them all."] if hidden else [])
