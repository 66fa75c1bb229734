"""Long tables, which have a row for each sample: its tag, its time and its value."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice

from cstr_core.errors import quoted, unknown
from cstr_hil.historian.header import folded
from cstr_hil.historian.table import Table

_ROWS_TO_LOOK_AT = 1000
_TAG = re.compile(
    r"(tag|var|variable|point|item|signal|channel|sensor|field|metric|entity)? ?(name|id|index)?"
)
_VALUE = re.compile(r"(var|tag|pv|real|float|mess)? ?(value|val|wert|valeur|valor|reading|state)")
_QUALITY = re.compile("good|ok|bad|uncertain|true|false|on$|off$|auto|man", re.IGNORECASE)


def tag_column(table: Table, tag: str) -> int | None:
    """The place of the column in which `tag` stands, if it does in any."""
    if tag.isdecimal():  # it could be any column's value
        places: Sequence[int] = [i for i, name in enumerate(table.header) if _is_tags(name)]
    else:
        places = range(len(table.header))
    wanted = tag.casefold()
    for _, cells in table.whole_rows():
        for place in places:
            if cells[place].strip().casefold() == wanted:
                return place
    return None


def value_column(table: Table, taken: Sequence[int]) -> int:
    free = [i for i, name in enumerate(table.header) if name and i not in taken]
    named = [i for i in free if _VALUE.fullmatch(folded(table.header[i]))]
    if len(found := named or free) != 1:
        cause = (
            "this is a long table, with one row for each sample of each tag; name the column "
            "that holds the values with --map value=COLUMN"
        )
        raise table.source.error(table.header_line, cause)
    return found[0]


def refuse_unknown_tag(table: Table, place: int, tag: str) -> None:
    tags = dict.fromkeys(_labels(table, place))
    if tag.casefold() not in map(str.casefold, tags):
        known = [quoted(name)[1:-1] for name in islice(tags, _ROWS_TO_LOOK_AT)]
        raise table.source.error(table.header_line, unknown("tag", tag, known))


def refuse_mixed_tags(table: Table, value_places: Sequence[int]) -> None:
    """A long table's column of values must not pass for one signal."""
    if len(set(value_places)) != 1:
        return
    has_values = bool(_VALUE.fullmatch(folded(table.header[value_places[0]])))
    rows = [cells for _, cells in islice(table.whole_rows(), _ROWS_TO_LOOK_AT)]
    for place, name in enumerate(table.header):
        labels = [cells[place].strip() for cells in rows]
        tags = [*dict.fromkeys(filter(None, labels))]
        if place in table.places or not 2 <= len(tags) <= len(labels) / 2:
            continue
        are_names = all(labels) and all(t[0].isalpha() and not _QUALITY.match(t) for t in tags)
        take_turns = 2 * sum(1 for _ in groupby(labels)) > len(labels)
        if (has_values and _is_tags(name)) or (are_names and take_turns):
            raise table.source.error(
                table.header_line,
                f"this is a long table: {quoted(table.header[value_places[0]])} holds the values "
                f"of {quoted(tags[0])}, {quoted(tags[1])} and any other tag in {quoted(name)}; "
                "in --map, give a tag's name in place of that column's",
            )


def _is_tags(name: str) -> bool:
    return bool(name and _TAG.fullmatch(folded(name)))


def _labels(table: Table, place: int) -> Iterator[str]:
    return (cells[place].strip() for _, cells in table.whole_rows())
