"""Where a signal is in somebody else's plant, in the terms of that plant's manual."""

import struct
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cstr_core.errors import quoted, unknown
from cstr_core.formats.settings import Settings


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


Span = Annotated[list[float], BeforeValidator(_two_ends)]


class Address(Settings):
    """The keys of a binding that belong to one protocol, such as a register or a node."""

    def require_fit(self, binding: "Binding") -> None:
        """Raise ValueError if the binding's other keys make no sense at this address."""


class Binding(Settings):
    """The address and scaling of one signal in somebody else's plant.

    Its value is `raw * scale + offset`, once `resolved` has worked out the other forms. The keys
    that are not declared here are an `Address`. It may have one for each protocol, since only the
    plant's URL says which is used.
    """

    model_config = ConfigDict(extra="allow")

    bit: int | None = Field(None, ge=0, le=31)
    """One bit of an integer, counted from 0."""
    scale: float = 1.0
    """The value in the model's unit is `raw * scale + offset`."""
    offset: float = 0.0
    """See `scale`."""
    raw_range: Span | None = None
    """The range of the raw value, as `[0, 27648]` or `"0..27648"`. Use it instead of `scale`."""
    range: Span | None = None
    """What `raw_range` means in the model's unit. An output's limits must lie within it."""
    fault_values: Annotated[list[int | float], BeforeValidator(_as_numbers)] = Field(
        default_factory=list, max_length=32
    )
    """The raw values that mean a broken sensor, such as `[32767, 0x8000]`."""
    write_only: bool = False
    """Do not read this output back."""

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, table: Any, info: ValidationInfo) -> Any:
        """A scenario is validated with every protocol's type of `Address` as its context."""
        if isinstance(table, dict) and info.context:
            known = [key for kind in (*info.context, cls) for key in kind.model_fields]
            for key in table:
                if key not in known:
                    raise ValueError(unknown("key", str(key), dict.fromkeys(known)))
        return table

    @field_validator("scale")
    @classmethod
    def _can_be_inverted(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be zero")
        return scale

    @model_validator(mode="after")
    def _says_each_thing_once(self) -> Self:
        if (self.raw_range is None) != (self.range is None):
            raise ValueError("give both raw_range and range, such as [0, 27648] and [0, 2]")
        if self.range and self.model_fields_set & {"scale", "offset"}:
            raise ValueError("give raw_range and range, or a scale and an offset, but not both")
        return self

    @model_validator(mode="after")
    def _has_sound_addresses(self, info: ValidationInfo) -> Self:
        # Two protocols may have a key of the same name, such as `type`. The protocol that knows
        # most of the keys is meant, and another one only if it knows a key that is left over.
        unchecked = set(self.model_extra or ())
        for kind in sorted(info.context or (), key=lambda kind: -len(self.keys_for(kind))):
            if not unchecked.isdisjoint(keys := self.keys_for(kind)):
                kind.model_validate(keys).require_fit(self)
                unchecked -= keys.keys()
        return self

    def keys_for(self, kind: type[Address]) -> dict[str, Any]:
        """Those of its keys that belong to one protocol, with their values."""
        return {key: v for key, v in (self.model_extra or {}).items() if key in kind.model_fields}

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
        if not (self.raw_range and self.range):
            return self
        (raw_from, raw_to), (start, end) = self.raw_range, self.range
        scale = (end - start) / (raw_to - raw_from)
        return self.model_copy(update={"scale": scale, "offset": start - raw_from * scale})


class Handshake(Binding):
    """A word or a bit by which the plant and the controller tell each other that they are there."""


class StatusWord(Handshake):
    """A word or a bit by which the plant says that it, or one signal, is sound.

    All is well while it has one of the `good` values or, with none given, is not zero.
    """

    good: Annotated[list[int], BeforeValidator(_as_a_list), Field(min_length=1)] | None = None
    """For `status` and `quality`: the value or values that mean good. Default: any but 0."""

    def is_good(self, value: float) -> bool:
        return value in self.good if self.good else abs(value) > 0
