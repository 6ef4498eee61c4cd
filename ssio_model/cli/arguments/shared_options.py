"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ssio_model.cli.output import log

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="The model file, in YAML or JSON.", show_default=False)]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Report = Annotated[Path | None, Option(metavar="FILE", help="Write a report as one .html page.")]
Verbose = Annotated[
    int,
    Option(
        "-v",
        "--verbose",
        count=True,
        callback=log.add_detail,
        show_default=False,
        help="Log each phase to standard error; -vv adds detail.",
    ),
]

Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same design.")]
TimeLimit = Annotated[
    float | None,
    Option(metavar="S", help="Search for this many seconds in each solve. Without it the effort is fixed."),
]
Method = Annotated[
    str,
    Option(
        metavar="NAME",
        help="default, anneal, or a baseline: means-uniform, means-fedorov, means-anneal, direct, relaxation.",
        show_default=False,
    ),
]
Prove = Annotated[bool, Option("--prove", help="Branch and bound until the gap closes or the time is up.")]
Gap = Annotated[float, Option(metavar="G", help="The relative gap within which a design is optimal.")]
Workers = Annotated[
    int | None, Option(metavar="N", help="The number of threads. By default one for each core, up to four.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler, whose workers take the place of --workers.")
]
NlpSolver = Annotated[
    str | None, Option(metavar="NAME", help="A Pyomo solver for the free cells, in place of the default ones.")
]

Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The table's encoding, such as cp1250.")]
Delimiter = Annotated[str | None, Option(metavar="CHAR", help="What separates the table's cells.")]
DecimalMark = Annotated[str | None, Option(metavar="CHAR", help="The table's decimal mark: . or ,")]
Header = Annotated[int | None, Option(metavar="LINE", min=0, help="The line that holds the table's header.")]
TextColumns = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="A column to take exactly as typed. May be repeated.")
]
