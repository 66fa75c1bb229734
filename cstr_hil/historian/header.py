"""Finds where a table begins, and what separates its cells."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

SPACE = " "
_STARTS_A_NUMBER = re.compile(r"[+-]?[.,]?\d")
_SPACED_DECIMAL_COMMAS = re.compile(r"[+-]?\d+(,\d+)?( +[+-]?\d+(,\d+)?)+")


class Header(NamedTuple):
    """The line above a table's first row, which is 0 if there is none."""

    line: int
    separator: str
    cells: list[str]


def folded(name: str) -> str:
    """Also without the mark that makes a line of names a comment."""
    words = " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
    return words.lstrip("#%; ") or words


def column_number(name: str) -> int:
    """From 1, or 0 if `name` is no such number."""
    return int(name) if re.fullmatch("[0-9]{1,6}", name) else 0


def tidied(line: str, separator: str) -> str:
    return line.replace("\t", SPACE).strip().lstrip("#% ") if separator == SPACE else line


def find_header(lines: Sequence[str], names: Sequence[str]) -> Header:
    """The line with most of `names`, or else with most words."""
    named, found = _named(lines, names)
    numbered = all(map(column_number, names)) and _above_numbers(lines, names)
    # Columns may also be called 101 and 102, but a row of data further down names none.
    if numbered and not (found == len(set(names)) and named.line <= numbered.line + 1):
        return numbered
    return named


def _cells(line: str, separator: str) -> list[str]:
    try:
        reader = csv.reader([tidied(line, separator)], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader, [])]
    except csv.Error:
        return []


def _named(lines: Sequence[str], names: Sequence[str]) -> tuple[Header, int]:
    wanted = {folded(name) for name in names}
    best, header = (-1, False, -1), Header(1, ",", [])
    for number, line in enumerate(lines, 1):
        for separator in (",", ";", "\t", SPACE):
            cells = _cells(line, separator)
            found = len(wanted.intersection(map(folded, cells)))
            # Any title has spaces between its words, so they come last.
            is_marked = separator != SPACE and len(cells) > 1
            score = found, is_marked, sum(cell[:1].isalpha() for cell in cells)
            if score > best and (found or separator != SPACE):
                best, header = score, Header(number, separator, cells)
        if best[:2] == (len(wanted), True):
            break
    return header, best[0]


def first_row(lines: Sequence[str], numbers: Sequence[int]) -> Header | None:
    """The first line that has numbers in most of these columns."""
    for number, line in enumerate(lines, 1):
        text = line.strip()
        marks = "" if _SPACED_DECIMAL_COMMAS.fullmatch(text) else "\t;,"
        separator = next((mark for mark in marks if mark in text), SPACE)
        cells = _cells(line, separator)
        if len(cells) >= max(numbers) and not text.startswith(("#", "%")):
            count = sum(bool(_STARTS_A_NUMBER.match(cells[n - 1])) for n in numbers)
            if 2 * count > len(numbers):
                return Header(number, separator, cells)
    return None


def _above_numbers(lines: Sequence[str], names: Sequence[str]) -> Header | None:
    first = first_row(lines, [*map(column_number, names)])
    if first is None:
        return None
    above = _cells(lines[first.line - 2], first.separator) if first.line > 1 else []
    # What stands above may hold units, and those are heeded.
    cells = above if len(above) == len(first.cells) else [""] * len(first.cells)
    return Header(first.line - 1, first.separator, cells)
