"""Sukkarnkha and Panjapornpon's figures and cases."""

import numpy as np

from benchmarks.figures.figure import Figure
from benchmarks.figures.plot import Panel, Plot
from benchmarks.figures.variation import Variation
from cstr_core.model.equilibria import steady_state
from cstr_hil import Run

GUARD_OFF = "controller.law.guard=false"
KANTER = "controller.law.kind=kanter"
WU = "controller.law.kind=wu"

STEP = Variation("isothermal-2dof")
LARGER_STEP = STEP.set("plant.input_offset.dilution_rate=1.5")
NOISE = Variation("isothermal-2dof-noise")
FAST_NOISE = NOISE.set("plant.disturbances.1.hold=0.005 min")
SERIES = Variation("series-2dof")
SERIES_NOISE = Variation("series-2dof-noise").set(until="10 h")

_PANELS = [Panel("C_B (mol/L)", "state.cb", "sp.cb"), Panel("flow (1/min)", "mv.dilution_rate")]
PLOTS = [
    Plot(
        "2dof-step",
        "min",
        {"2dof": STEP, "as printed": STEP.set(GUARD_OFF), "kanter": STEP.set(KANTER)},
        _PANELS,
    ),
    Plot("2dof-noise", "min", {"2dof": NOISE, "as printed": NOISE.set(GUARD_OFF)}, _PANELS),
    Plot(
        "2dof-series",
        "h",
        {
            "2dof, as printed": SERIES.set(GUARD_OFF),
            "kanter": SERIES.set(KANTER),
            "wu": SERIES.set(WU),
        },
        [
            Panel("T1 (K)", "state.t1", "sp.t1"),
            Panel("T2 (K)", "state.t2", "sp.t2"),
            Panel("C_C2 (kmol/m³)", "state.cc2", "sp.cc2"),
        ],
    ),
]


def errors(run: Run, output: str, after: float = 0.0) -> np.ndarray:
    """The true error from `after` seconds on."""
    return np.asarray((run[f"state.{output}"] - run[f"sp.{output}"])[run["time"] >= after])


def iae(run: Run, output: str, unit_seconds: float) -> float:
    return float(np.trapezoid(np.abs(errors(run, output)), run["time"])) / unit_seconds


def rms(run: Run, output: str, after: float) -> float:
    return float(np.sqrt(np.mean(errors(run, output, after) ** 2)))


def travel(run: Run, name: str) -> float:
    return float(np.abs(np.diff(run[f"mv.{name}"])).sum())


def figures() -> list[Figure]:
    return [*_steady_states(), *_isothermal(), *_series()]


def _steady_states() -> list[Figure]:
    model, found = STEP.load().model, []
    for flow, printed in ((10, "8.20, 0.58"), (4, "6.72, 0.99"), (2, "5.37, 1.22")):
        steady = steady_state(model, [flow])
        obtained = ", ".join(f"{value:.4g}" for value in steady.x) if steady else "none"
        found.append(STEP.figure(f"Steady state at {flow} /min", printed, obtained))
    return found


def _isothermal() -> list[Figure]:
    steps = [
        ("Input step, as printed", "no offset", STEP.set(GUARD_OFF)),
        ("Input step, Kanter", "oscillates", STEP.set(KANTER)),
        ("Input step, guarded", "-", STEP),
        ("Step of 1.5, as printed", "-", LARGER_STEP.set(GUARD_OFF)),
        ("Step of 1.5, guarded", "-", LARGER_STEP),
    ]
    noisy = [
        ("Noise at every sample, as printed", "tracks", FAST_NOISE.set(GUARD_OFF)),
        ("Noise at every sample, Kanter", "slightly worse", FAST_NOISE.set(KANTER)),
        ("Noise every 0.1 min, as printed", "-", NOISE.set(GUARD_OFF)),
        ("Noise every 0.1 min, guarded", "-", NOISE),
    ]
    return [
        *(
            case.figure(
                f"{label}: IAE, final error",
                printed,
                f"{iae(case.run(), 'cb', 60):.3g}, {errors(case.run(), 'cb')[-1]:.4f}",
            )
            for label, printed, case in steps
        ),
        *(
            case.figure(
                f"{label}: RMS error from 70 min", printed, f"{rms(case.run(), 'cb', 70 * 60):.3g}"
            )
            for label, printed, case in noisy
        ),
    ]


def _series() -> list[Figure]:
    found = []
    for law, override, on_steps, on_noise in (
        ("as printed", GUARD_OFF, "no offset", "holds"),
        ("Kanter", KANTER, "cannot compensate", "slightly worse"),
        ("Wu", WU, "cannot compensate; inputs oscillate", "does not hold"),
    ):
        case = SERIES.set(override)
        run = case.run()
        label = f"In series, input steps, {law}: IAE of t1, total variation of tj1_in"
        obtained = f"{iae(run, 't1', 3600):.3g} K h, {travel(run, 'tj1_in'):.0f} K"
        found.append(case.figure(label, on_steps, obtained))
        case = SERIES_NOISE.set(override)
        label = f"In series, noise, {law}: RMS error of t1 from 5 h"
        found.append(case.figure(label, on_noise, f"{rms(case.run(), 't1', 5 * 3600):.2g} K"))
    return found
