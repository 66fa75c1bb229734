"""A soft-PLC controller and a hardware-in-the-loop plant for stirred-tank reactors.

The names in `__all__` are the public Python interface. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller_service.method import (
        Command,
        Estimate,
        Law,
        Measurement,
        Observer,
        Problem,
        Signals,
        State,
        Tuning,
    )
    from cstr_core.errors import UserError
    from cstr_core.model.variables import Variable
    from cstr_hil.scenario.scenario import Scenario, load_scenario
    from cstr_hil.scenario.simulation import Run, simulate

__all__ = [
    "Command",
    "Estimate",
    "Law",
    "Measurement",
    "Observer",
    "Problem",
    "Run",
    "Scenario",
    "Signals",
    "State",
    "Tuning",
    "UserError",
    "Variable",
    "load_scenario",
    "simulate",
]

_HOMES = {
    "UserError": "cstr_core.errors",
    "Variable": "cstr_core.model.variables",
    "Scenario": "cstr_hil.scenario.scenario",
    "load_scenario": "cstr_hil.scenario.scenario",
    "Run": "cstr_hil.scenario.simulation",
    "simulate": "cstr_hil.scenario.simulation",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `cstr-hil --help` does not wait for sympy and scipy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "controller_service.method")), name)
