"""The faults that an instrument can have, and which of them suit an on/off signal."""

from collections.abc import Iterator
from typing import NamedTuple

from cstr_core.errors import UserError
from cstr_core.model.description import ModelDescription
from cstr_core.model.variables import Variable
from cstr_core.tags.field import require_its_kind
from cstr_core.tags.table import TagType
from plant_emulator.settings import PlantSettings

NO_SLIP_JUMP = -1.0  # in its tag, since a jump of 0 is a pure dead band


class Fault(NamedTuple):
    """One kind of fault that an instrument can have."""

    name: str
    description: str
    unit: str = "{unit}"
    low: float | None = 0.0
    type: TagType = TagType.ANALOG
    high: float | None = None
    absent: float = 0.0  # its value in a faultless instrument

    def suits(self, variable: Variable) -> bool:
        return self.name not in (_ANALOG_ONLY if variable.is_flag else _ON_OFF_ONLY)


_ON_OFF_FAULTS = (
    Fault("stuck_on", "Stays on", "", None, TagType.FLAG),
    Fault("stuck_off", "Stays off", "", None, TagType.FLAG),
    Fault("chatter", "Share of the steps in which it is inverted", "", high=1.0),
)
# A fault's place here is its public address: add at the end only.
FAULTS = {
    "sensor": (
        Fault("noise", "Standard deviation of the noise"),
        Fault("lag", "Time constant", "s"),
        Fault("dead_time", "Dead time", "s"),
        Fault("sample_time", "Time between an analyser's results", "s"),
        Fault("resolution", "Quantisation step"),
        Fault("bias", "Constant error", low=None),
        Fault("drift", "Growth of the error", "{rate}", None),
        Fault("freeze", "Holds the reading, with no warning", "", None, TagType.FLAG),
        Fault("dropout", "Holds the reading, with bad quality", "", None, TagType.FLAG),
        *_ON_OFF_FAULTS,
    ),
    "actuator": (
        Fault("lag", "Time constant", "s"),
        Fault("rate_limit", "Fastest movement, or 0 for no limit", "{rate}"),
        Fault("stiction", "Change of command needed to move it"),
        Fault("stuck", "Does not move", "", None, TagType.FLAG),
        Fault("dead_time", "Dead time", "s"),
        Fault(
            "slip_jump",
            "Jump when it breaks free, or -1 for the whole stiction",
            low=NO_SLIP_JUMP,
            absent=NO_SLIP_JUMP,
        ),
        *_ON_OFF_FAULTS,
    ),
}
_ON_OFF_ONLY = {fault.name for fault in _ON_OFF_FAULTS}
# With the fault that comes nearest on an on/off signal
_ANALOG_ONLY = {
    "noise": "chatter",
    **dict.fromkeys(("lag", "rate_limit"), "dead_time"),
    **dict.fromkeys(("stiction", "slip_jump"), "stuck"),
    **dict.fromkeys(("resolution", "bias", "drift"), "stuck_on or stuck_off"),
}


def _instruments(model: ModelDescription) -> Iterator[tuple[str, Variable]]:
    yield from (("sensor", variable) for variable in model.measured)
    yield from (("actuator", variable) for variable in model.inputs)


def stated_faults(model: ModelDescription, settings: PlantSettings) -> dict[str, float]:
    """The starting value of each fault's tag."""
    values = {}
    for kind, variable in _instruments(model):
        given = getattr(settings, f"{kind}s").get(variable.name)
        for fault in (fault for fault in FAULTS[kind] if fault.suits(variable)):
            value = getattr(given, fault.name, None)
            values[f"{kind}.{variable.name}.{fault.name}"] = (
                fault.absent if value is None else float(value)
            )
    return values


def senseless_keys(model: ModelDescription) -> dict[str, str]:
    """The scenario keys that do not suit their signal, each with the reason."""
    reasons = {}
    for kind, variable in _instruments(model):
        name = variable.name
        for fault in (fault.name for fault in FAULTS[kind] if not fault.suits(variable)):
            reasons[f"plant.{kind}s.{name}.{fault}"] = (
                f"{name} is either on or off, so it cannot have {fault}; "
                f"use {_ANALOG_ONLY[fault]} instead"
                if variable.is_flag
                else f"{fault} is a fault of on/off signals, and {name} is analog; "
                f"use {'freeze or noise' if kind == 'sensor' else 'stuck'} instead"
            )
        if kind == "actuator" and variable.is_flag:
            reasons[f"plant.input_offset.{name}"] = _nothing_to_add(name)
    return reasons


def _nothing_to_add(name: str) -> str:
    return (
        f"{name} is either on or off, so nothing can be added to it; "
        f"use stuck_on, stuck_off or chatter in plant.actuators.{name} instead"
    )


def require_sense(model: ModelDescription, settings: PlantSettings) -> None:
    """Raises UserError if an on/off signal is treated as an analog one, or the reverse."""
    stated = {f"plant.input_offset.{name}" for name in settings.input_offset} | {
        f"plant.{table}.{name}.{fault}"
        for table in ("sensors", "actuators")
        for name, faults in getattr(settings, table).items()
        for fault in faults.model_dump(exclude_defaults=True)
    }
    for key, reason in senseless_keys(model).items():
        if key in stated:
            raise UserError(f"{key}: {reason}")
    for number, disturbance in enumerate(settings.disturbances, start=1):
        if model.variables[disturbance.target].is_flag:
            reason = _nothing_to_add(disturbance.target)
            raise UserError(f"plant.disturbances[{number}].target: {reason}")
    for table in ("initial", "safe"):
        for name, value in getattr(settings, table).items():
            require_its_kind(f"plant.{table}.{name}", model.variables[name], value)
