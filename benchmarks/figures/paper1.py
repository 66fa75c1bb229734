"""Chen and Peng's figures and cases."""

from collections.abc import Iterable

import numpy as np

from benchmarks.figures.figure import Figure
from benchmarks.figures.plot import Panel, Plot
from benchmarks.figures.variation import Variation
from controller_service.design.conditions import format_root, plant_zeros
from controller_service.design.observer_gains import sliding_gains, sliding_poles
from controller_service.design.zero_placement import ZeroPlacement
from controller_service.design.zero_shifting import search_zeros
from cstr_hil import Run

UNCERTAINTY = {"side_reaction": (0.1, 0.3), "flow_error": (0.1, 0.3)}
PRINTED_OBSERVER = (
    'controller.observer={kind="sliding",switching_gain=2,boundary_layer=0.05,'
    "gains={ca=-2.9132,temperature=6.1208}}"
)
_WIDER_BOUND = "controller.law.uncertainty_bound=10"
_FASTER = ",".join(f'"plant.parameters.{name}"=1.25' for name in ("k10", "k20", "k30"))

NOMINAL = Variation("vdv-seom-paper")
PLAIN_OUTPUT = NOMINAL.set("controller.law.kind=smc", until="1 h")
DISTURBED = NOMINAL.set("plant.parameters.d1=0.6", "plant.parameters.d2=2", _WIDER_BOUND)
UNFADED = DISTURBED.set("controller.law.fade_rate=0", until="2 h")
KINETICS = NOMINAL.set(f'events=[{{at="0.5 h",scale={{{_FASTER}}}}}]', _WIDER_BOUND, until="5 h")
OBSERVED = NOMINAL.set(
    "plant.measured=[]",
    PRINTED_OBSERVER,
    "controller.initial_estimate={ca=2.05,temperature=408.45}",
)
OPEN_LOOP_STEP = Variation("vdv-seom").set(
    "until=0.5 h",
    "plant.initial={}",
    "controller.mode=manual",
    "controller.manual.dilution_rate=25",
)

_PANELS = [Panel("C_B (mol/L)", "state.cb", "sp.cb"), Panel("flow (1/h)", "mv.dilution_rate")]
PLOTS = [
    Plot(
        "output-map-nominal",
        "h",
        {
            "seom-smc": Variation("vdv-seom"),
            "seom-smc-paper": NOMINAL,
            "smc, on the plain output": PLAIN_OUTPUT,
        },
        _PANELS,
    ),
    Plot(
        "output-map-disturbed",
        "h",
        {
            "seom-smc": Variation("vdv-seom-disturbed"),
            "seom-smc-paper": DISTURBED,
            "with no fade": UNFADED,
        },
        _PANELS,
        until=2,
    ),
    Plot(
        "output-map-kinetics",
        "h",
        {"seom-smc": Variation("vdv-seom-kinetics"), "seom-smc-paper": KINETICS},
        _PANELS,
        until=3,
    ),
    Plot(
        "output-map-observer",
        "min",
        {"estimate with the printed gains": OBSERVED},
        [
            Panel("C_A (mol/L)", "estimate.ca", "state.ca"),
            Panel("T (K)", "estimate.temperature", "state.temperature"),
        ],
        until=30,
    ),
]


def error_at(run: Run, hours: float) -> float:
    return float(np.interp(hours * 3600, run["time"], run["state.cb"] - run["sp.cb"]))


def hours_to_loss(run: Run) -> float:
    """When, after the first hour, the input first reaches a limit of its range."""
    lost = (run["time"] > 3600) & np.isin(run["mv.dilution_rate"], (0.0, 200.0))
    return float(run["time"][lost][0]) / 3600 if lost.any() else float("inf")


def figures() -> list[Figure]:
    return [*_design(), *_printed_law(), *_our_law()]


def _design() -> list[Figure]:
    problem = Variation("vdv-seom").load().loop_config.problem
    x, u = problem.operating_point
    poles = np.sort_complex(np.linalg.eigvals(problem.linearisation.a))
    first, second = ZeroPlacement(problem, "temperature").term_polynomials
    found = search_zeros(problem, UNCERTAINTY, steps=[0.2, 2], pivot="temperature")
    rows = [
        ("Steady state", "1.25, 0.90, 407.15 at 19.5218", f"{_listed(x)} at {u[0]:.6g}"),
        ("Zeros", "-11.1673, +122.6824", _roots(plant_zeros(problem))),
        ("Poles", "-96.518, -33.141 ± 9.8118i", _roots(poles)),
        ("Q1: coefficients of s² and s", "-654.7228, -173130.6", _listed(first[:2], 6)),
        ("Q2: coefficients of s² and s", "-535.3284, 33842.45", _listed(second[:2], 6)),
        (
            "Weights from the search",
            "-6.2415e-4, -2.5991e-3",
            f"{_listed(found.weights)} after {found.shifts} shifts",
        ),
        (
            "Observer gains for poles at -4",
            "-2.9132, 2, 6.1208",
            _listed(sliding_gains(problem, "cb", 2, [-4, -4])),
        ),
        (
            "Poles of the printed observer gains",
            "-4, -4",
            _roots(sliding_poles(problem, "cb", [-2.9132, 2, 6.1208])),
        ),
    ]
    return [Variation("vdv-seom").figure(*row) for row in rows]


def _printed_law() -> list[Figure]:
    errors = [
        ("3.1, plain output: error at 1 h", "unstable", PLAIN_OUTPUT, 1),
        ("3.1, output map: error at 1 h", "stable", NOMINAL, 1),
        ("3.2, the map does not fade: error at 2 h", "a small offset", UNFADED, 2),
        ("3.2, the map fades: error at 2 h", "tends to 0", DISTURBED, 2),
        ("3.3, faster kinetics: error at 2 h", "robust", KINETICS, 2),
        ("3.4, observer: error at 2 h", "in control", OBSERVED, 2),
    ]
    losses = [("3.1", NOMINAL), ("3.2", DISTURBED), ("3.3", KINETICS), ("3.4", OBSERVED)]
    return [
        *(
            case.figure(label, printed, f"{error_at(case.run(), hours):.2g} mol/L")
            for label, printed, case, hours in errors
        ),
        *(
            case.figure(
                f"{section}: the input runs to a limit at",
                "-",
                f"{hours_to_loss(case.run()):.2f} h",
            )
            for section, case in losses
        ),
    ]


def _our_law() -> list[Figure]:
    found = []
    for name in ("vdv-seom", "vdv-seom-disturbed", "vdv-seom-kinetics"):
        case = Variation(name).set(until="6 h")
        run = case.run()
        error = run["state.cb"] - run["sp.cb"]
        late = np.abs(error[run["time"] >= 3 * 3600]).max()
        label = f"{case.scenario}: undershoot, and largest error from 3 h"
        found.append(case.figure(label, "-", f"{-error.min():.2g}, {late:.0e} mol/L"))
    return found


def _listed(values: Iterable[float], digits: int = 5) -> str:
    return ", ".join(f"{value:.{digits}g}" for value in values)


def _roots(roots: Iterable[complex]) -> str:
    return ", ".join(map(format_root, roots))
