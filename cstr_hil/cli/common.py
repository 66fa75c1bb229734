"""Arguments and terminal output that several commands share."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from cstr_core.errors import UserError

DEFAULT_SCENARIO = "vdv-seom"

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A built-in name (see `list`) or a TOML file.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted scenario key. Repeatable."),
]
Until = Annotated[
    str | None,
    typer.Option(metavar="TIME", help='Process time to end at, such as "12 h".'),
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report with plots.")
]
DEFAULT_EFFORT, DEFAULT_MAX_MOVE = 200, 2.0
Effort = Annotated[
    int, typer.Option(metavar="N", min=2, max=100_000, help="Tunings that the search tries.")
]
MaxMove = Annotated[
    float,
    typer.Option(
        metavar="PERCENT",
        min=0.001,
        max=100,
        help="Bound on an input's mean move in a sample, under noise, in percent of its span.",
    ),
]
StateDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the retained state and for certificates."),
]


def wall_seconds(flag: str, text: str) -> float:
    from cstr_core.formats.durations import parse_duration

    try:
        return parse_duration(text)
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], title: str = "") -> None:
    """Plain aligned columns. No cell is cut short, wrapped or read as markup."""
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    if title:
        typer.echo(title)
    typer.secho(aligned[0], bold=True)
    for line in aligned[1:]:
        typer.echo(line)


def print_tables(tables: Iterable[tuple[str, Sequence[str], Sequence[Sequence[str]]]]) -> None:
    for title, headings, rows in tables:
        print()
        print_table(headings, rows, title)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. The bar shows on a terminal only."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda _: None
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(escape(label), total=1.0)
        yield lambda done: bar.update(task, completed=done)
