"""A failed validation as one line in our own words: the key at fault, and what it must be."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from cstr_core.errors import quoted, unknown

_Error = Mapping[str, Any]
_Path = list[str | int]

# By the kind of error, or by the part of that before `_type` or `_parsing`.
_MUST_BE = {
    "float": "a valid number",
    "int": "a valid integer",
    "bool": "true or false",
    "string": "text in quotes",
    "list": "a list",
    "tuple": "a list",
    "dict": "a table",
    "model": "a table",
    "finite_number": "a finite number",
    "greater_than": "greater than {gt}",
    "greater_than_equal": "greater than or equal to {ge}",
    "less_than": "less than {lt}",
    "less_than_equal": "less than or equal to {le}",
    "multiple_of": "a multiple of {multiple_of}",
    "literal_error": "{expected}",
    "enum": "{expected}",
}
_SIZES = {"too_long": "may have at most {max_length}", "too_short": "needs at least {min_length}"}
_FORMS = {"int", "float", "str", "bool", "none"}


def describe_mistake(failure: ValidationError, table: object, where: str) -> str:
    found = [(_path(error, table), error) for error in failure.errors(include_url=False)]
    # A key that takes several forms fails once for each. Tell of the form that came nearest.
    first = found[0][0]
    path, error = max(
        (pair for pair in found if pair[0][: len(first)] == first),
        key=lambda pair: (len(pair[0]), not pair[1]["type"].endswith("_type")),
    )
    for part in path:
        if isinstance(part, int):
            where += f"[{part + 1}]"
        else:
            key = part if part.isprintable() and len(part) < 60 else quoted(part)
            where += f".{key}" if where else key
    return f"{where}: {_cause(error)}" if where else _cause(error)


def _path(error: _Error, given: Any) -> _Path:
    """Without the names that pydantic adds for the members of a union."""
    path: _Path = []
    for part in error["loc"]:
        if isinstance(part, int):
            given = given[part] if isinstance(given, list) and part < len(given) else None
        elif isinstance(given, dict) and part in given:
            given = given[part]
        elif part in _FORMS or "[" in part or part.startswith("constrained-"):
            continue
        path.append(part)
    return path


def _cause(error: _Error) -> str:
    kind, given, context = error["type"], error["input"], error.get("ctx", {})
    if kind in ("value_error", "assertion_error"):
        return str(context["error"])
    if kind == "missing":
        return "this key is required"
    if kind == "literal_error" and "'" in context["expected"]:
        return unknown("value", str(given), context["expected"].split("'")[1::2])
    if limit := _SIZES.get(kind.removeprefix("string_")):
        what = "characters" if isinstance(given, str) else "entries"
        return f"has {len(given):,} {what}, and {limit.format(**context)}"
    if wanted := _MUST_BE.get(kind.removesuffix("_type").removesuffix("_parsing")):
        limits = {name: f"{v:g}" if type(v) is float else v for name, v in context.items()}
        # A duration is rightly text, so where it breaks a bound only its value is at fault.
        shown = quoted(given) if kind.startswith(("greater", "less")) else _shown(given)
        return f"must be {wanted.format(**limits)}, not {shown}"
    return f"{_shown(given)} is not allowed here"


def _shown(given: object) -> str:
    if isinstance(given, bool):
        return str(given).lower()
    if isinstance(given, dict | list):
        return "a table" if isinstance(given, dict) else "a list"
    return f"the text {quoted(given)}" if isinstance(given, str) else quoted(given)
