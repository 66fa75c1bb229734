"""A small plant with both kinds of signal, declared in a mixed order."""

from cstr_hil import load_scenario

MODEL = """
name = "sump"
time_unit = "s"
measured = ["running", "level", "full"]

[states]
level = { description = "Level", unit = "%", low = 0, high = 100, initial = 10 }
speed = { low = 0, high = 1, initial = 0 }

[inputs]
pump = { description = "Feed pump", type = "bool", initial = false, safe = false }
drain = { description = "Drain valve", unit = "%", low = 0, high = 100, initial = 0, safe = 50 }
fan = { description = "Extractor fan", type = "bool", initial = false, safe = true }

[switches]
running = { description = "Pump feedback", on = "speed > 0.8" }
full = { description = "High level switch", on = "level > 80" }
low = { on = "level < 5" }

[equations]
level = "0.1 * speed - level * drain / 20000"
speed = "(pump - speed) / 2"
"""
SCENARIO = """
until = "10 min"
[plant]
model = "sump.toml"
[controller]
sample_time = "1 s"
"""


def sump_file(folder, model=MODEL):
    (folder / "sump.toml").write_text(model)
    (folder / "scenario.toml").write_text(SCENARIO)
    return str(folder / "scenario.toml")


def sump(folder, *overrides, model=MODEL):
    return load_scenario(sump_file(folder, model), overrides)
