"""A first-order lag in open loop, whose run has a closed form: x = u (1 - exp(-t))."""

from pathlib import Path

MODEL = """
name = "lag"
time_unit = "s"
measured = ["x"]
trip.x = 8
states.x = { low = -10, high = 10, initial = 0 }
inputs.u = { low = -10, high = 10, initial = 0, safe = 0 }
equations.x = "u - x"
"""


def write_scenario(folder, name, text, *expectations):
    (folder / "lag.toml").write_text(MODEL)
    entries = ",\n".join(f"{{name = 'e{n}', {keys}}}" for n, keys in enumerate(expectations, 1))
    path = Path(folder, f"{name}.toml")
    path.write_text(f"plant.model = 'lag.toml'\nexpect = [{entries}]\n{text}", encoding="utf-8")
    return path
