"""`--set dotted.key=value`."""

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from controller_service import registry
from controller_service.method import Tuning
from controller_service.own_code import ANY_ERROR
from cstr_core.errors import UserError, quoted
from cstr_core.formats.toml_limits import MAX_LEVELS, parse_toml

_MAX_LENGTH = 10_000
_DECIMAL_COMMA = re.compile(r"[+-]?(?![1-9]\d{0,2},\d{3}$)\d+,\d+")


def apply_overrides(table: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A copy of a scenario's tables with each `key=value` applied. Lists count from 1."""
    table = copy.deepcopy(table)
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if len(override) > _MAX_LENGTH:
            raise UserError(
                f"--set {quoted(override)} is longer than the limit of {_MAX_LENGTH:,} characters; "
                "put it in the scenario file"
            )
        if not (key and equals):
            raise UserError(f"--set {quoted(override)}: write it as dotted.key=value")
        _assign(table, key, parse_value(text))
    return table


def assign_all(table: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The same for values that are parsed already."""
    table = copy.deepcopy(table)
    for key, value in values.items():
        _assign(table, key, value)
    return table


def parse_value(text: str) -> Any:
    """A TOML value; anything else is text, since the shell has usually eaten the quotes."""
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    try:
        return parse_toml(f"value = {text}")["value"]
    except UserError as error:
        raise UserError(f"the value {quoted(text)}: {error}") from None
    except ValueError:
        try:
            return float(text)  # such as .5, which TOML refuses
        except ValueError:
            return text


def _assign(table: dict[str, Any], key: str, value: Any) -> None:
    if key in ("controller.law.kind", "controller.observer.kind") and isinstance(value, str):
        _change_method(table, key.split(".")[1], value)
    *parents, last = key.split(".")
    if len(parents) >= MAX_LEVELS:
        raise UserError(
            f"--set {quoted(key)}: the key has more than the limit of {MAX_LEVELS} dotted parts"
        )
    holder: Any = table
    for part in parents:
        place = _place(holder, part, key)
        holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
    holder[_place(holder, last, key)] = value


def _place(holder: Any, part: str, key: str) -> str | int:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise UserError(
            f"--set {quoted(key)}: the key before {quoted(part)} is not a table, "
            "so it has no keys inside it"
        )
    if part not in map(str, range(1, len(holder) + 1)):
        size = f"runs from 1 to {len(holder)}" if holder else "is empty"
        raise UserError(f"--set {quoted(key)}: there is no entry {quoted(part)}; the list {size}")
    return int(part) - 1


def _change_method(table: dict[str, Any], role: str, kind: str) -> None:
    """Take the scenario's own tuning for `kind`, or else keep only the keys that it knows."""
    controller = table.get("controller")
    old = controller.get(role) if isinstance(controller, dict) else None
    if not (isinstance(controller, dict) and isinstance(old, dict)) or old.get("kind") == kind:
        return
    others = controller.get("alternatives") if role == "law" else None
    for position, other in enumerate(others if isinstance(others, list) else ()):
        if isinstance(other, dict) and other.get("kind") == kind:
            controller["law"], controller["alternatives"][position] = other, old
            return
    method = registry.law_class(kind) if role == "law" else registry.observer_class(kind)
    controller[role] = {k: v for k, v in old.items() if _takes(method.tuning_type, k, v)}


def _takes(tuning: type[Tuning], key: str, value: Any) -> bool:
    """Two methods may have a key of one name that is a table in one and a number in the other."""
    try:
        tuning.model_validate({key: value})
    except ValidationError as failure:
        mistakes = (mistake for mistake in failure.errors() if mistake["loc"][:1] == (key,))
        return key in tuning.model_fields and not any(m["type"].endswith("_type") for m in mistakes)
    except ANY_ERROR:  # a user's own validator; building the method reports its file and line
        return key in tuning.model_fields
    return True
