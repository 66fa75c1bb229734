"""Arguments and output that several commands share."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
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
StateDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the retained state and for certificates."),
]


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
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(label), total=1.0)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which replaces `path` only once it is whole.

    Enter it before long work, so that a path that cannot be written is refused first.
    """
    if path.is_dir():
        raise UserError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():  # such as /dev/stdout
        yield path
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.part")
    try:
        draft.touch()
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def drafts(*paths: Path | None) -> Iterator[list[Path | None]]:
    """`writing` for each of several optional outputs."""
    given = [path.resolve() for path in paths if path]
    if len(set(given)) < len(given):
        raise UserError("two outputs were given the same file name")
    with ExitStack() as stack:
        yield [stack.enter_context(writing(path)) if path else None for path in paths]
