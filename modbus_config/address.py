"""The keys of a binding that say where a signal is in a Modbus device."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cstr_core.errors import quoted
from cstr_core.tags.binding import Address, Binding, Handshake

WordOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
RegisterType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32"]
Table = Literal["input", "holding", "coil", "discrete"]

TABLE_OF_PREFIX: dict[str, Table] = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
STRUCT_CODES: dict[RegisterType, str] = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "float32": "f",
    "float64": "d",
}


def _split_reference(reference: object) -> tuple[Table, int]:
    # TOML has no leading zeros, so the number 1 is coil 00001.
    text = f"{reference:05}" if type(reference) is int else str(reference).strip()
    found = re.fullmatch(r"([0134])(?:[xX]([0-9]{1,5})|([0-9]{4,5}))", text)
    number = int(found[2] or found[3]) if found else 0
    if not (found and 1 <= number <= 65536):
        raise ValueError(
            f"{quoted(reference)} is not a Modbus reference, such as 30001, 40011, 400011 or "
            '"00001"; they count from one'
        )
    return TABLE_OF_PREFIX[found[1]], number - 1


def _checked_reference(reference: Any) -> Any:
    _split_reference(reference)
    return reference


class ModbusAddress(Address):
    """A register or a coil, and the type of the number in it."""

    unit: int | None = Field(None, ge=0, le=255)
    """Modbus: the unit id, for several devices behind one gateway. Default: the URL's."""
    reference: Annotated[int | str, BeforeValidator(_checked_reference)] | None = None
    """Modbus: as manuals print it, counted from 1: 30001, 40011, 400011, `"4x0011"`,
    `"00001"`."""
    table: Table | None = None
    """Modbus: the table of `address`. Default: `"holding"` for outputs, else `"input"`."""
    address: int | None = Field(None, ge=0, le=65535)
    """Modbus: the address, counted from 0. Use it instead of `reference`."""
    type: RegisterType = "float32"
    """Modbus: the data type. Default: `"float32"`, but 16 bits with a `raw_range` or a `bit`, or
    for a handshake or an on/off signal."""
    word_order: WordOrder | None = None
    """Modbus: the word order. Default: `modbus.word_order`."""

    @model_validator(mode="after")
    def _is_given_once(self) -> Self:
        if "reference" in self.model_fields_set and self.model_fields_set & {"table", "address"}:
            raise ValueError("give a reference, or a table and an address, but not both")
        return self

    @property
    def table_and_address(self) -> tuple[Table | None, int | None]:
        if self.reference is None:
            return self.table, self.address
        return _split_reference(self.reference)

    def type_for(self, binding: Binding) -> RegisterType:
        """The stated type, or else the likely one."""
        if "type" in self.model_fields_set:
            return self.type
        if binding.raw_range and binding.bit is None:
            return "int16" if max(binding.raw_range) < 2**15 else "uint16"
        return "uint16" if binding.bit is not None or isinstance(binding, Handshake) else self.type

    def require_fit(self, binding: Binding) -> None:
        table, address = self.table_and_address
        if binding.fault_values and address is not None:
            if table in ("coil", "discrete"):
                raise ValueError("fault_values are for registers, and this is a single bit")
            kind = self.type_for(binding)
            binding.raw_faults(STRUCT_CODES[kind], kind)
