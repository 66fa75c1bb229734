"""Small models and scenarios from tables, for tests that need a closed form."""

from pathlib import Path

from cstr_core.formats.settings import validate
from cstr_core.model.file import ModelFile
from cstr_core.model.model import Model
from cstr_hil import Scenario


def ranged(low, high, initial=None, **more):
    return {"low": low, "high": high, **({} if initial is None else {"initial": initial}), **more}


def model_of(equations, **keys):
    """Unless `keys` say otherwise: every state is measured and begins at 0, and `u` drives them."""
    table = {
        "name": "small",
        "time_unit": "s",
        "measured": list(equations),
        "states": dict.fromkeys(equations, ranged(-10, 10, 0)),
        "inputs": {"u": ranged(-10, 10, 0, safe=0)},
        "equations": equations,
    }
    return Model(validate(ModelFile, table | keys))


def scenario_of(model, until="20 s", plant=None, events=(), **controller):
    table = {
        "until": until,
        "plant": {"model": model.name, **(plant or {})},
        "controller": {"sample_time": "0.05 s", **controller},
        "events": list(events),
    }
    return Scenario(model.name, table, Path(), model)


def pi_law(name, gain, integral_time, **more):
    gains = {"gain": {name: gain}, "integral_time": {name: integral_time}}
    return {"kind": "pid", **gains, "setpoint_weight": 1.0, **more}
