"""Zhao, Zhu and Dubbeldam: Table 3, and the cases of Figures 2 to 4, 6 and 7."""

import numpy as np

from benchmarks.figures.figure import Case, Figure
from benchmarks.figures.plot import Panel, Plot

SIGN = (
    "controller.law.boundary_layer=0",
    "controller.observer.boundary_layers={conversion=0,temperature=0}",
)
STEPS = ("plant.parameters={d1=0.1,d2=0.1}",)


def _on_both_feeds(signal: str) -> tuple[str]:
    tables = ",".join(f'{{target="{name}",{signal},amplitude=0.1}}' for name in ("d1", "d2"))
    return (f"plant.disturbances=[{tables}]",)


SINE = _on_both_feeds('kind="sine",period="62.83 min"')
GAUSSIAN = _on_both_feeds('kind="gaussian"')

_TABLE_3 = (
    ("sign", SIGN, {"sitsmc": "1.0926", "fitsmc": "1.0926"}),
    ("smoothed", (), {"sitsmc": "1.1118", "fitsmc": "1.1249", "ismc": "1.1318"}),
    ("steps in d1 and d2", STEPS, {"sitsmc": "1.5782", "fitsmc": "1.6366", "ismc": "2.2128"}),
    ("sine on d1 and d2", SINE, {"sitsmc": "-", "fitsmc": "-"}),
    ("Gaussian noise on d1 and d2", GAUSSIAN, {"sitsmc": "-", "fitsmc": "-"}),
)


def case(law: str, overrides: tuple[str, ...] = ()) -> Case:
    return Case(f"exothermic-{law}", overrides)


_PANELS = [
    Panel("temperature", "state.temperature", "reference.temperature"),
    Panel("coolant", "mv.coolant"),
]
_LAWS = ("sitsmc", "fitsmc", "ismc")
PLOTS = [
    Plot("terminal-smoothed", "min", {law: case(law) for law in _LAWS}, _PANELS),
    Plot("terminal-disturbed", "min", {law: case(law, STEPS) for law in _LAWS}, _PANELS),
    Plot(
        "terminal-sign",
        "min",
        {"sitsmc, sign": case("sitsmc", SIGN), "sitsmc, smoothed": case("sitsmc")},
        _PANELS,
    ),
]


def itse(of: Case) -> float:
    """Of the true temperature against its reference, with time in residence times."""
    run = of.run()
    time = run["time"] / 60
    error = run["state.temperature"] - run["reference.temperature"]
    return float(np.trapezoid(time * error**2, time))


def total_variation(of: Case) -> float:
    """Of the coolant, counting its first move from 0."""
    return float(np.abs(np.diff(of.run()["mv.coolant"], prepend=0)).sum())


def figures() -> list[Figure]:
    found = []
    for name, overrides, printed in _TABLE_3:
        for law, value in printed.items():
            one = case(law, overrides)
            found.append(one.figure(f"ITSE, {law}, {name}", value, f"{itse(one):.3g}"))
            if law == "sitsmc" and overrides in (SIGN, ()):
                found.append(
                    one.figure(
                        f"Total variation of the input, {law}, {name}",
                        "-",
                        f"{total_variation(one):.0f}",
                    )
                )
            if law == "sitsmc" and overrides == STEPS:
                offset = one.run()["error.temperature"][-1]
                found.append(one.figure(f"Final offset, {law}, {name}", "-", f"{offset:.2g}"))
    return found
