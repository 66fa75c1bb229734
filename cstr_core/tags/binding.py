"""Where a signal is in somebody else's plant, in the terms of that plant's manual."""

import re
import struct
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cstr_core.errors import quoted
from cstr_core.formats.settings import Settings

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


def _two_ends(given: Any) -> Any:
    """Also as a manual prints it: "0..27648"."""
    ends = given
    if isinstance(given, str):
        try:
            ends = [float(end.replace(",", ".").replace("−", "-")) for end in given.split("..")]
        except ValueError:
            ends = None
    if not (isinstance(ends, list) and len(ends) == 2 and ends[0] != ends[1]):
        raise ValueError(f"must be two different numbers, such as [0, 27648], not {quoted(given)}")
    return ends


def _as_a_list(given: Any) -> Any:
    return [
        int(v) if isinstance(v, bool) else v
        for v in (given if isinstance(given, list) else [given])
    ]


def _as_numbers(given: Any) -> Any:
    """Only a list will do: TOML would read a PLC's bare 16#8000 as 16 and a comment."""
    if not (isinstance(given, list) and all(type(number) in (int, float) for number in given)):
        raise ValueError(f"must be a list of numbers, such as [32767, 0x8000], not {quoted(given)}")
    return given


def _as_held(number: float, code: str) -> float | None:
    """`number` as the type with this struct code reads it, or None if that cannot hold it."""
    written = code
    if code not in "fd":
        if number % 1 or (code == "?" and number not in (0, 1)):
            return None
        # Manuals give a word's bits, so 0x8000 and -32768 are the same 16-bit value.
        number, written = int(number), code.lower() if number < 0 else code.upper()
    try:
        held: float = struct.unpack(f">{code}", struct.pack(f">{written}", number))[0]
    except (struct.error, OverflowError):
        return None
    return held


def reported_fault(raw: float) -> str:
    """What to say of a reading that is one of its binding's `fault_values`."""
    return f"the device reports a broken sensor (its raw value, {raw:.10g}, is in fault_values)"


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


Span = Annotated[list[float], BeforeValidator(_two_ends)]


class Binding(Settings):
    """The address and scaling of one signal in somebody else's plant.

    Its value is `raw * scale + offset`, once `resolved` has worked out the other forms.
    """

    node_id: str | None = None
    """OPC UA: such as `ns=3;i=1001` or `nsu=urn:plc;s=Reactor.Level`."""
    index: int | None = Field(None, ge=0, le=65535)
    """OPC UA: an array's element, from 0. With no index ranges it is written as a `bit` is."""
    unit: int | None = Field(None, ge=0, le=255)
    """Modbus: the unit id, for several devices behind one gateway. Default: the URL's."""
    reference: Annotated[int | str, BeforeValidator(_checked_reference)] | None = None
    """Modbus: as manuals print it, from one: 30001, 40011, 400011, `"4x0011"`, `"00001"`."""
    table: Table | None = None
    """Modbus: in place of `reference`. Default: `"holding"` for outputs, else `"input"`."""
    address: int | None = Field(None, ge=0, le=65535)
    """Modbus: in place of `reference`, from zero."""
    type: RegisterType = "float32"
    """Modbus. Default: `"float32"`; 16 bits with a `raw_range` or a `bit`, or for a handshake."""
    word_order: WordOrder | None = None
    """Modbus. Default: `modbus.word_order`."""
    bit: int | None = Field(None, ge=0, le=31)
    """One bit of an integer, from 0. To write it, the word is read just before, so a change that
    the PLC makes to another bit in between is lost."""
    scale: float = 1.0
    """Our value is `raw * scale + offset`."""
    offset: float = 0.0
    """See `scale`."""
    raw_range: Span | None = None
    """In place of `scale`: the plant's numbers, as `[0, 27648]` or `"0..27648"`."""
    range: Span | None = None
    """What those numbers are in the model's unit. An output's limits must lie within it."""
    fault_values: Annotated[list[int | float], BeforeValidator(_as_numbers)] = Field(
        default_factory=list, max_length=32
    )
    """The raw values that stand for a broken sensor, such as `[32767, 0x8000]`."""
    write_only: bool = False
    """The output is not to be read back."""

    @field_validator("scale")
    @classmethod
    def _can_be_inverted(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be zero")
        return scale

    @model_validator(mode="after")
    def _says_each_thing_once(self) -> Self:
        given = self.model_fields_set
        if "reference" in given and given & {"table", "address"}:
            raise ValueError("give a reference, or a table and an address, but not both")
        if (self.raw_range is None) != (self.range is None):
            raise ValueError("give both raw_range and range, such as [0, 27648] and [0, 2]")
        if self.range and given & {"scale", "offset"}:
            raise ValueError("give raw_range and range, or a scale and an offset, but not both")
        return self

    @model_validator(mode="after")
    def _registers_hold_the_fault_values(self) -> Self:
        """An OPC UA node's type is known only once its server is asked."""
        if self.fault_values and (binding := self.resolved()).address is not None:
            if binding.table in ("coil", "discrete"):
                raise ValueError("fault_values are for registers, and this is a single bit")
            self.raw_faults(STRUCT_CODES[binding.type], binding.type)
        return self

    def raw_faults(self, code: str, type_name: str) -> list[float]:
        """`fault_values` as the type with this struct code reads them. ValueError if it cannot."""
        faults = []
        for number in self.fault_values:
            if (held := _as_held(number, code)) is None:
                raise ValueError(
                    f"fault_values has {quoted(number)}, which the type {type_name} cannot hold; "
                    "give the raw value, before any scaling"
                )
            faults.append(held)
        return faults

    def resolved(self) -> Self:
        changes: dict[str, Any] = {}
        if self.reference is not None:
            changes["table"], changes["address"] = _split_reference(self.reference)
        if self.raw_range and self.range:
            (raw_from, raw_to), (start, end) = self.raw_range, self.range
            scale = (end - start) / (raw_to - raw_from)
            changes |= {"scale": scale, "offset": start - raw_from * scale}
        if "type" not in self.model_fields_set:
            changes["type"] = self._likely_type()
        return self.model_copy(update=changes)

    def _likely_type(self) -> RegisterType:
        if self.bit is not None:
            return "uint16"
        if self.raw_range:
            return "int16" if max(self.raw_range) < 2**15 else "uint16"
        return self.type


class Handshake(Binding):
    """A word or a bit by which the plant and the controller tell each other that they are there."""

    type: RegisterType = "uint16"


class StatusWord(Handshake):
    """A word or a bit by which the plant says that it, or one signal, is sound.

    All is well while it has one of the `good` values or, with none given, is not zero.
    """

    good: Annotated[list[int], BeforeValidator(_as_a_list), Field(min_length=1)] | None = None
    """For `status` and `quality`: the value or values that mean good. Default: any but 0."""

    def is_good(self, value: float) -> bool:
        return value in self.good if self.good else abs(value) > 0
