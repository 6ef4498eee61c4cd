"""The commands and their flags. The work is in `actions`, which is slow to import."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from ssio_model.cli.arguments.cluster import on_cluster
from ssio_model.cli.arguments.shared_options import (
    DecimalMark,
    Delimiter,
    Encoding,
    Gap,
    Header,
    Json,
    Method,
    ModelFile,
    NlpSolver,
    Prove,
    Report,
    Scheduler,
    Seed,
    Sheet,
    TextColumns,
    TimeLimit,
    Verbose,
    Workers,
)
from ssio_model.cli.output import streams

app = Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done, 2 bad input, 3 proven infeasible, 4 no design found within the limit.",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        streams.emit(f"ssio {version('ssio-model')}")
        raise Exit


@app.callback()
def ssio(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
    verbose: Verbose = 0,
) -> None:
    """Choose which experiments to run, and the settings left open, within your budgets."""


@app.command()
def solve(
    model: ModelFile,
    json: Json = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the run sheet: .csv, .tsv, .xlsx, .json or .parquet.")
    ] = None,
    random_order: Annotated[
        bool | None,
        Option(
            "--random-order/--no-random-order",
            help="Shuffle the runs by the seed, or sort them. By default a design from `factors`, or in blocks that it "
            "fills, is shuffled.",
            show_default=False,
        ),
    ] = None,
    report: Report = None,
    start: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of runs to start from. The answer is no worse, if they are feasible."),
    ] = None,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    method: Method = "default",
    prove: Prove = False,
    gap: Gap = 1e-4,
    workers: Workers = None,
    scheduler: Scheduler = None,
    nlp_solver: NlpSolver = None,
    verbose: Verbose = 0,
) -> int:
    """Find a design; Ctrl-C gives the best one so far."""
    from ssio_model.cli import actions
    from ssio_model.engine.settings import Settings

    settings = Settings(seed, time_limit, method, prove, gap, workers, nlp_solver=nlp_solver)
    with on_cluster(settings, scheduler) as settings:
        return actions.solve(model, settings, as_json=json, out=out, shuffle=random_order, report=report, start=start)


@app.command()
def check(
    model: ModelFile, json: Json = False, workers: Workers = None, scheduler: Scheduler = None, verbose: Verbose = 0
) -> int:
    """Validate a model, and say what was understood."""
    from ssio_model.cli import actions
    from ssio_model.engine.settings import Settings

    with on_cluster(Settings(workers=workers), scheduler) as settings:
        return actions.check(model, settings, as_json=json)


@app.command()
def evaluate(
    model: ModelFile,
    design: Annotated[Path, Argument(metavar="DESIGN", help="A table with one row for each run.", show_default=False)],
    json: Json = False,
    report: Report = None,
    difference: Annotated[
        float | None,
        Option(
            metavar="SIZE",
            help="For power: the change in the mean to detect. By default the target's, or twice the noise.",
        ),
    ] = None,
    effect: Annotated[
        float | None, Option(metavar="SIZE", help="In place of --difference: a coefficient's size over the noise.")
    ] = None,
    alpha: Annotated[
        float | None, Option(metavar="LEVEL", help="For power: each test's level. By default the target's, or 0.05.")
    ] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: DecimalMark = None,
    header: Header = None,
    text: TextColumns = None,
    verbose: Verbose = 0,
) -> int:
    """Score a design made elsewhere, with its power and aliases."""
    from ssio_model.cli import actions
    from ssio_model.cli.arguments.table_flags import TableFlags

    flags = TableFlags(sheet, encoding, delimiter, decimal, header, text)
    return actions.evaluate(
        model, design, flags, as_json=json, report=report, effect=effect, alpha=alpha, difference=difference
    )


@app.command()
def compare(
    model: ModelFile,
    json: Json = False,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    prove: Prove = False,
    gap: Gap = 1e-4,
    workers: Workers = None,
    scheduler: Scheduler = None,
    nlp_solver: NlpSolver = None,
    verbose: Verbose = 0,
) -> int:
    """Show this engine beside the baselines."""
    from ssio_model.cli import actions
    from ssio_model.engine.settings import Settings

    settings = Settings(seed, time_limit, prove=prove, gap=gap, workers=workers, nlp_solver=nlp_solver)
    with on_cluster(settings, scheduler) as settings:
        return actions.compare(model, settings, as_json=json)


@app.command(context_settings={"ignore_unknown_options": True})  # so that -5 is a value
def sweep(
    model: ModelFile,
    name: Annotated[str, Argument(metavar="NAME", help="A budget, select, or a target.", show_default=False)],
    values: Annotated[
        list[str], Argument(metavar="VALUES", help="300,400,500 or 300 400 500 or 300:500:100.", show_default=False)
    ],
    json: Json = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the curve: .png, .svg or .pdf.")] = None,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    method: Method = "default",
    prove: Prove = False,
    gap: Gap = 1e-4,
    workers: Workers = None,
    scheduler: Scheduler = None,
    nlp_solver: NlpSolver = None,
    verbose: Verbose = 0,
) -> int:
    """Show the criterion or the cost as a budget, select or a target varies."""
    from ssio_model.cli import actions
    from ssio_model.cli.arguments.sweep_values import parse_values
    from ssio_model.engine.settings import Settings

    settings = Settings(seed, time_limit, method, prove, gap, workers, nlp_solver=nlp_solver)
    with on_cluster(settings, scheduler) as settings:
        return actions.sweep(model, name, parse_values(values), settings, as_json=json, plot=plot)


@app.command()
def export(
    model: ModelFile,
    file: Annotated[Path, Argument(metavar="FILE", help="Its name ends in .nl or .gms.", show_default=False)],
    verbose: Verbose = 0,
) -> int:
    """Write the algebraic model for another solver."""
    from ssio_model.cli import actions

    return actions.export(model, file)


@app.command()
def init(
    table: Annotated[
        Path | None, Argument(metavar="[TABLE]", help="Your candidate experiments.", show_default=False)
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write it to a new file instead of printing it.")] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: DecimalMark = None,
    header: Header = None,
    text: TextColumns = None,
    verbose: Verbose = 0,
) -> int:
    """Print a starter model file, fitted to a table."""
    from ssio_model.cli.arguments.table_flags import TableFlags
    from ssio_model.cli.starter.model_text import init

    return init(table, TableFlags(sheet, encoding, delimiter, decimal, header, text), out)
