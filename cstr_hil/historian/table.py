"""Streams a CSV file as spreadsheets and historians really save it."""

import codecs
import csv
import io
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cstr_core.errors import UserError, quoted, unknown
from cstr_core.formats.text_files import detect_encoding
from cstr_hil.historian import workbook
from cstr_hil.historian.header import SPACE, column_number, find_header, first_row, folded, tidied

MAX_LINE = 256 * 1024  # characters
MAX_LINES_ABOVE = 200
_LINES_PER_REPORT = 500


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Numbers are ASCII in every code page, so a wrong page can at worst leave a name unmatched.
codecs.register_error("cstr_hil.western", _as_western)


class TextFile:
    """A file that is read more than once. `decimal` is the user's word on its decimal mark."""

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        self.path = path
        self.decimal = decimal
        self.progress: Callable[[float], None] = lambda done: None
        if path.exists() and not path.is_file():
            raise UserError(f"cannot read {path}: it is a folder or a pipe, not a file")
        if not any(line.strip() for line in self.head):
            raise UserError(f"{path} is empty")

    @cached_property
    def head(self) -> list[str]:
        return list(islice(self.lines(), MAX_LINES_ABOVE + 1))

    @cached_property
    def _text_path(self) -> Path:
        if not workbook.is_workbook(self.path):
            return self.path
        self._folder = tempfile.TemporaryDirectory()  # it goes when this object does
        target = Path(self._folder.name, "sheet.csv")
        workbook.write_as_csv(self.path, target)
        return target

    def error(self, line: int, cause: object) -> UserError:
        return UserError(f"{self.path}, line {line}: {cause}")

    def lines(self) -> Iterator[str]:
        try:
            with self._text_path.open("rb") as raw:
                start, size = raw.peek(200), max(self._text_path.stat().st_size, 1)
                if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
                    raise UserError(
                        f"{self.path} is an archive, or a workbook that is not xlsx; "
                        "unpack it, or save it as CSV"
                    )
                text = io.TextIOWrapper(raw, detect_encoding(start), "cstr_hil.western")
                for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                    if len(line) > MAX_LINE:
                        raise self.error(
                            number, f"the line is longer than {MAX_LINE:,} characters, the limit"
                        )
                    if number % _LINES_PER_REPORT == 0:
                        self.progress(raw.tell() / size)
                    yield line.replace("\0", "").strip("\ufeff\x1a")
        except OSError as error:
            raise UserError(f"cannot read {self.path}: {error.strerror}") from None


class Row(NamedTuple):
    """One line of a table."""

    line: int
    cells: list[str]  # of the wanted columns, trimmed
    is_torn: bool  # the file ends within it


class Table:
    """The columns `names` of a file, under the first line that has them all, or by number."""

    def __init__(self, source: TextFile, names: Sequence[str]) -> None:
        self.source = source
        self.names = names
        self.header_line, self.separator, self.header = find_header(source.head, names)
        self.places = [self._place(name) for name in names]
        self._only: tuple[int, str] | None = None

    def of_tag(self, place: int, tag: str, places: list[int]) -> "Table":
        """The rows that have `tag` at `place`, with the cells at `places`."""
        part = copy(self)
        part.places, part._only = places, (place, tag.casefold())
        return part

    def whole_rows(self) -> Iterator[tuple[int, list[str]]]:
        """With all their cells."""
        width = len(self.header)
        for line, cells, _ in self._records():
            if any(cells):
                yield line, cells + [""] * (width - len(cells))

    def rows(self, with_empty: bool = False) -> Iterator[Row]:
        """The rows below the header that have anything in the wanted columns."""
        places, width, only = self.places, len(self.header), self._only
        last = max([*places, *(place for place, name in enumerate(self.header) if name)])
        for line, cells, ended in self._records():
            count = len(cells)
            if count < width:
                cells += [""] * (width - count)
            elif count > width:
                self._check_extra_cells(line, cells)
            if only and cells[only[0]].strip().casefold() != only[1]:
                continue
            wanted = [cells[place].strip() for place in places]
            is_cut = count < width and not ended and any(map(str.strip, cells))
            if any(wanted) or is_cut or (with_empty and count > 1):
                yield Row(line, wanted, not ended and not cells[last])

    def _records(self) -> Iterator[tuple[int, list[str], bool]]:
        """Each record's first line, its cells, and whether a line end follows it."""
        first, length, ended = self.header_line + 1, 0, True

        def lines() -> Iterator[str]:
            nonlocal length, ended
            for line in islice(self.source.lines(), self.header_line, None):
                length, ended = length + len(line), line.endswith("\n")
                if length > MAX_LINE:
                    raise csv.Error("the row is too long")
                yield tidied(line, self.separator)

        # Strict, or a stray quote would swallow the rows after it without a word.
        reader = csv.reader(lines(), delimiter=self.separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                if self.separator == SPACE:
                    self._rejoin(cells)
                yield first, cells, ended
                first, length = self.header_line + reader.line_num + 1, 0
        except csv.Error as error:
            if ended or first != self.header_line + reader.line_num:
                cause = f"a quote is out of place, or a cell is too long ({error})"
                raise self.source.error(first, cause) from None
            yield first, ['"'], False

    def _rejoin(self, cells: list[str]) -> None:
        """A space within a timestamp is no separator, but one that is missing shifts the rest."""
        width = len(self.header)
        if len(cells) == width + 1:
            for place, cell in enumerate(cells[1:]):
                if re.match(r"\d\d?:\d\d", cell):
                    cells[place : place + 2] = [f"{cells[place]} {cell}"]
                    return
        elif 1 < len(cells) < width:
            cells[1:] = []

    def _check_extra_cells(self, line: int, cells: list[str]) -> None:
        width = len(self.header)
        # "37,62" with an empty remark after it has nothing in the extra cell either.
        split_number = self.separator == "," and re.fullmatch(
            r"-?\d+,\d+", ",".join(cells[width - 2 : width])
        )
        if split_number or any(map(str.strip, cells[width:])):
            raise self.source.error(
                line,
                f"{quoted(self.separator.join(cells))} has {len(cells)} cells under {width} "
                "names; put quotes around a cell that holds the separator, such as a decimal comma",
            )

    def _place(self, name: str) -> int:
        places = [i for i, cell in enumerate(self.header) if cell == name] or [
            i for i, cell in enumerate(self.header) if folded(cell) == folded(name)
        ]
        if not places and 0 < column_number(name) <= len(self.header):
            return column_number(name) - 1
        if not places:
            taken = {"", *map(folded, self.names)}
            known = [quoted(cell)[1:-1] for cell in self.header if folded(cell) not in taken]
            missing = (
                unknown("column", name, known) if known else f"it has no column {quoted(name)}"
            )
            cause = self._why_no_names() or missing
            raise MissingColumnError(name, str(self.source.error(self.header_line, cause)))
        if len(places) > 1:
            cause = f"{len(places)} columns are named {quoted(name)}; rename all but one"
            raise self.source.error(self.header_line, cause)
        return places[0]

    def _why_no_names(self) -> str:
        head, first = self.source.head, first_row(self.source.head, [1, 2])
        if first and first.line == 1 and not any(cell[:1].isalpha() for cell in first.cells):
            return f"the file has no column names; give columns by number, 1 to {len(first.cells)}"
        if len(head) > MAX_LINES_ABOVE and len(self.header) < 2:
            return (
                f"no column names were found in the first {MAX_LINES_ABOVE + 1} lines; "
                "remove the lines above the names"
            )
        return ""


class MissingColumnError(UserError):
    """A file with no line that has all the wanted columns."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name
