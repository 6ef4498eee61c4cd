"""What each command does. Each returns its exit code."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

from ssio_model.cli.arguments.table_flags import TableFlags, advice_as_flags
from ssio_model.cli.exit_codes import Exit
from ssio_model.cli.output import streams
from ssio_model.cli.output.progress_bar import progress_bar
from ssio_model.drivers import methods
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.model.model import Model, load
from ssio_model.results.design import Design
from ssio_model.results.result import Result
from ssio_model.results.study import Study
from ssio_model.results.suffixes import PLOT_SUFFIXES, REPORT_SUFFIXES, SHEET_SUFFIXES
from ssio_model.tables.disk.output_files import atomic_output, check_output
from ssio_model.tables.text import plain


def solve(
    path: Path,
    settings: Settings,
    *,
    as_json: bool,
    out: Path | None,
    shuffle: bool | None,
    report: Path | None,
    start: Path | None,
) -> Exit:
    model, outputs = _loaded(path, [(out, SHEET_SUFFIXES), (report, REPORT_SUFFIXES)])
    if model._is_partitioned and start is None:
        with _searching(settings) as watched:
            design = model._solve_partitions(watched, outputs)
    else:
        study, settings = _compiled(model, settings, outputs, start=start)
        with _searching(settings) as watched:
            design = Design(study, methods.solve(study.problem, watched), settings)
    if shuffle is not None:
        design._shuffles = shuffle
    _deliver(design, as_json, (out, design.save), (report, design.report))
    return Exit.DONE


def check(path: Path, settings: Settings, *, as_json: bool) -> Exit:
    model = load(path)
    if not model._is_partitioned:
        study = model._compile(needs_rows=False)
        return _checked(study, partial(methods.check, study.problem), as_json)
    from ssio_model.drivers.partitions.solve import check

    with model._surveyed(settings, Clock()) as shortlist:
        return _checked(shortlist.study(with_every_column=False), partial(check, shortlist), as_json)


def _checked(study: Study, check: Callable[[], None], as_json: bool) -> Exit:
    from ssio_model.results import overview

    if not as_json:
        streams.show(overview.describe(study))  # what was understood helps to explain any conflict
    streams.warn(study.warnings)
    check()
    if as_json:
        streams.emit(overview.as_json(study))
    return Exit.DONE


def evaluate(
    path: Path, design: Path, flags: TableFlags, *, as_json: bool, report: Path | None, **power: float | None
) -> Exit:
    from ssio_model.results.evaluation import evaluate

    study = load(path)._compile(needs_rows=False)
    if report is not None:
        check_output(report, (*study.inputs, design), REPORT_SUFFIXES)
    with advice_as_flags():
        runs = flags.read(design)
        evaluation = evaluate(study, runs, study.power_settings.changed(**power))
    _deliver(evaluation, as_json, (report, evaluation.report))
    return Exit.DONE


def compare(path: Path, settings: Settings, *, as_json: bool) -> Exit:
    from ssio_model.results.comparison import compare

    study, settings = _prepared(path, settings, needs_rows=True)
    with _searching(settings) as watched:
        comparison = compare(study, watched)
    _deliver(comparison, as_json)
    return Exit.NOT_FOUND if comparison.best is None else Exit.DONE


def sweep(
    path: Path, name: str, values: Sequence[float], settings: Settings, *, as_json: bool, plot: Path | None
) -> Exit:
    from ssio_model.results.sweep import sweep

    study, settings = _prepared(path, settings, [(plot, PLOT_SUFFIXES)])
    with _searching(settings) as watched:
        swept = sweep(study, name, values, watched)
    _deliver(swept, as_json, (None if swept.best is None else plot, swept.save_plot))
    if swept.best is None:
        statuses = set(swept.table["status"])
        if "not_found" in statuses:
            return Exit.NOT_FOUND
        return Exit.BAD_INPUT if statuses == {"refused"} else Exit.INFEASIBLE
    return Exit.DONE


def export(path: Path, file: Path) -> Exit:
    from ssio_model.backends.minlp.solver_files import SUFFIXES, write

    study, _ = _prepared(path, Settings(), [(file, SUFFIXES)], needs_rows=True)
    streams.warn(study.warnings)
    with atomic_output(file) as temporary:
        write(study.problem, study.ids, temporary, study.experiment_ids)
    _wrote(file)
    return Exit.DONE


def _prepared(
    path: Path,
    settings: Settings,
    outputs: Iterable[tuple[Path | None, Sequence[str]]] = (),
    *,
    needs_rows: bool = False,
) -> tuple[Study, Settings]:
    model, wanted = _loaded(path, outputs)
    return _compiled(model, settings, wanted, needs_rows=needs_rows)


def _loaded(path: Path, outputs: Iterable[tuple[Path | None, Sequence[str]]]) -> tuple[Model, list[Path]]:
    """Outputs are checked before anything is read, and again once it is known which files the model reads."""
    wanted = [(output, suffixes) for output, suffixes in outputs if output is not None]
    for output, suffixes in wanted:
        check_output(output, [path], suffixes)
    return load(path), [output for output, _ in wanted]


def _compiled(
    model: Model, settings: Settings, outputs: Sequence[Path], *, needs_rows: bool = False, start: Path | None = None
) -> tuple[Study, Settings]:
    table = None if start is None else model._runs_table(start, "the start")
    study, settings = model._prepared(settings, needs_rows=needs_rows, start=table)
    for output in outputs:
        check_output(output, (*study.inputs, start) if start else study.inputs)
    return study, settings


@contextmanager
def _searching(settings: Settings) -> Iterator[Settings]:
    """With a progress bar. Whatever a solver prints, as SCS does at Ctrl-C, stays out of the results."""
    with progress_bar() as progress, redirect_stdout(sys.stderr):
        yield replace(settings, progress=progress)


def _deliver(result: Result, as_json: bool, *files: tuple[Path | None, Callable[[Path], None]]) -> None:
    """Print the result and write its files. Each is tried whatever became of the others, so that no search is lost."""
    with ExitStack() as steps:
        for path, write in reversed(files):
            if path is not None:
                steps.callback(_write, path, write)
        _present(result, as_json)


def _write(path: Path, write: Callable[[Path], None]) -> None:
    write(path)
    _wrote(path)


def _present(result: Result, as_json: bool) -> None:
    if as_json:
        streams.emit(result.to_json())
    else:
        streams.show(result)
    streams.warn(result.warnings)


def _wrote(path: Path) -> None:
    streams.tell(f"Wrote {plain(path)}.")
