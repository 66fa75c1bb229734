"""Writes a scenario's tables in the layout of the file that they came from."""

import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w
import tomlkit
from tomlkit import TOMLDocument
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, InlineTable

from cstr_core.errors import UserError
from cstr_core.formats.text_files import read_text

_MARK = "# Saved by cstr-hil: "


def rewritten(path: Path, table: dict[str, Any], notes: Sequence[str]) -> str:
    """`table` as TOML, with the comments of `path`. The notes replace those of an earlier save."""
    text = _with_comments(path, table)
    if text is None:
        text, notes = tomli_w.dumps(table), [*notes, "the file's comments could not be kept"]
    return "".join(f"{_MARK}{note}.\n" for note in dict.fromkeys(notes)) + text


def _with_comments(path: Path, table: dict[str, Any]) -> str | None:
    """The file may have gone or changed since the start, and tomlkit can garble odd layouts."""
    with suppress(UserError, TOMLKitError, ValueError, LookupError, RecursionError):
        lines = read_text(path).split("\n")
        document = tomlkit.parse("\n".join(line for line in lines if not line.startswith(_MARK)))
        _update(document, document.unwrap(), table)
        text = tomlkit.dumps(document)
        read = tomllib.loads(text)
        # The order of the setpoints pairs them with the inputs.
        if read == table and _pairing(read) == _pairing(table):
            return text
    return None


def _pairing(table: dict[str, Any]) -> list[str]:
    return [*table["controller"].get("setpoint", ())]


def _update(holder: Any, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Change only what differs. `old` is what `holder` has, as plain data."""
    for key in old.keys() - new.keys():
        del holder[key]
    for key, value in new.items():
        was, item = old.get(key), holder.get(key)
        if was == value:
            continue
        if isinstance(item, AoT) and value:
            _update_entries(item, value)
        elif isinstance(was, dict) and isinstance(value, dict) and type(item) is not InlineTable:
            _update(item, was, value)
        elif isinstance(holder, TOMLDocument) and key not in old:
            holder[key] = value
        else:
            holder[key] = _inline(value)


def _update_entries(entries: AoT, new: list[dict[str, Any]]) -> None:
    """Of a list such as [[events]]. An entry that has gone takes its comments with it."""
    for place in reversed(range(len(entries))):
        if len(entries) > len(new) and entries[place].unwrap() not in new:
            del entries[place]
    for _ in new[len(entries) :]:
        entries.append(tomlkit.table())
    for entry, value in zip(entries, new, strict=True):
        _update(entry, entry.unwrap(), value)


def _inline(value: Any) -> Any:
    """A value that stays on its key's line, so that the comments around it stay in place."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(entry) for key, entry in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array.multiline(len(value) > 1 and isinstance(value[0], dict))
    return value
