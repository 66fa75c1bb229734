"""A tag with its addresses on both protocols, as plain data."""

from typing import Any

from cstr_core.tags import Tag
from modbus_config.register_map import Location, locate, locate_scaled
from opcua_config.node_ids import node_id


def describe_tag(tag: Tag, with_scaled: bool) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "name": tag.name,
        "unit": tag.unit,
        "low": tag.low,
        "high": tag.high,
        "type": tag.type.value,
        "access": "read-write" if tag.writable else "read",
        "node_id": node_id(tag.name),
        "modbus": _place(locate(tag)),
        "description": tag.description,
        "choices": list(tag.choices),
    }
    if with_scaled:
        place = locate_scaled(tag)
        entry["scaled"] = place and _place(place) | {"scale": place.scale, "offset": place.offset}
    return entry


def _place(place: Location) -> dict[str, Any]:
    return {
        "table": place.table,
        "address": place.address,
        "reference": place.reference,
        "type": place.type,
    }


def flat_row(entry: dict[str, Any]) -> dict[str, Any]:
    """The same with no nesting, for a spreadsheet."""
    row = {key: entry[key] for key in ("name", "unit", "low", "high", "type", "access", "node_id")}
    row |= {"modbus_type" if key == "type" else key: v for key, v in entry["modbus"].items()}
    if "scaled" in entry:
        scaled = entry["scaled"] or {}
        row |= {f"scaled_{key}": scaled.get(key) for key in ("address", "reference")}
        row |= {key: scaled.get(key) for key in ("scale", "offset")}
    choices = ", ".join(f"{number} {name}" for number, name in enumerate(entry["choices"]))
    return row | {"choices": choices, "description": entry["description"]}
