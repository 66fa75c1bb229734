"""TOML text as tables, within limits that keep the work on it short."""

import re
import tomllib
from typing import Any

from cstr_core.errors import UserError

MAX_LEVELS = 32
MAX_DIGITS = 300  # more would not fit a float
TOO_DEEP = f"tables or arrays are nested too deeply; the limit is {MAX_LEVELS} levels"

# Nothing here backtracks, and a string that is not closed matches too, so one pass is enough.
_PART = r"""(?:[\w-]++|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?)"""
_TOKEN = re.compile(
    r'"""(?:\\[\s\S]|[^"\\]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r"|#.*"
    rf"|{_PART}(?:[ \t]*+\.[ \t]*+{_PART}){{0,{MAX_LEVELS - 1}}}+(?P<more>[ \t]*+\.)?"
)


def parse_toml(text: str) -> dict[str, Any]:
    """Raises UserError past a limit, and ValueError if the text is not TOML."""
    # tomllib's time and memory grow with the square of a key's length, so that is checked first.
    for token in _TOKEN.finditer(text):
        if token["more"] and token[0].count(".") >= MAX_LEVELS:
            line = text.count("\n", 0, token.start()) + 1
            raise UserError(
                f"the key on line {line} has more than the limit of {MAX_LEVELS} dotted parts"
            )
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise UserError(TOO_DEEP) from None
    _check(table, 0)
    return table


def _check(value: object, level: int) -> None:
    if level > MAX_LEVELS:
        raise UserError(TOO_DEEP)
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise UserError(f"a whole number has more than the limit of {MAX_DIGITS} digits")
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            _check(entry, level + 1)
