"""Estimates from a slow log, against the paper's equations as scipy solves them."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.recording.logs import estimate

MINUTES = np.arange(300.0)
STEP_AT = 120


def jacket(t):
    return 279 + 3 * np.sin(2 * np.pi * t / 70) - 4 * (t > 200.4)


def heat_of_reaction(t):
    return -90712 * (1 + 0.1 * (t > STEP_AT))


@cache
def truth():
    def rates(t, x):
        temperature, ca = x
        reaction = 2.8267e11 * np.exp(-75361.14 / (8.3174 * temperature)) * ca
        cooling = 25552 * 8.1755 * (temperature - jacket(t)) / 2.4069
        heating = (-heat_of_reaction(t) * reaction - cooling) / (1000 * 3571.3)
        dilution = 0.1605 / 2.4069
        return dilution * (295.22 - temperature) + heating, dilution * (2114.5 - ca) - reaction

    return solve_ivp(rates, (0, 300), [310.77, 1105.21], dense_output=True, max_step=0.5).sol


def errors(path, minutes, *overrides, noise=0.0, bad=()):
    """Relative errors of the concentration and the heat of reaction, and the rows."""
    temperature, ca = truth()(minutes)
    temperature += np.random.default_rng(1).normal(0, noise, len(minutes))
    text = "Timestamp,TI101,TI102\n" + "".join(
        f"{t:.4f},{'Bad' if t in bad else f'{y:.2f}'},{jacket(t):.2f}\n"
        for t, y in zip(minutes, temperature, strict=True)
    )
    _, rows = estimate(path / "log.csv", text, *overrides, units=["time=min"])
    ca_error = [float(row["estimate.ca"]) for row in rows] / ca - 1
    heat = [float(row["estimate.heat_of_reaction"]) for row in rows]
    return ca_error, heat / heat_of_reaction(minutes) - 1, rows


def settled_rms(error, minutes):
    settled = (minutes > 45) & ((minutes < STEP_AT) | (minutes > STEP_AT + 30))
    return np.sqrt(np.mean(error[settled] ** 2))


@pytest.mark.parametrize("kind", ["super-twisting", "ekf"])
@pytest.mark.parametrize(
    ("spacing", "noise", "ca_within", "heat_within"),
    [(1, 0.0, 0.0005, 0.002), (1, 0.1, 0.002, 0.015), (5, 0.1, 0.004, 0.015)],
)
def test_a_slow_log_gives_good_estimates(tmp_path, kind, spacing, noise, ca_within, heat_within):
    minutes = MINUTES[::spacing]
    ca, heat, _ = errors(tmp_path, minutes, f"controller.observer.kind={kind}", noise=noise)
    figures = settled_rms(ca, minutes), settled_rms(heat, minutes)
    print(kind, spacing, noise, *(f"{figure:.2%}" for figure in figures))
    assert figures[0] < ca_within
    assert figures[1] < heat_within


def test_uneven_spacing_costs_little(tmp_path):
    minutes = np.cumsum([0, *np.random.default_rng(2).uniform(0.05, 2.5, 220)])
    ca, heat, _ = errors(tmp_path, minutes)
    assert settled_rms(ca, minutes) < 0.001
    assert settled_rms(heat, minutes) < 0.005


@pytest.mark.parametrize("bad", [{170}, set(range(160, 190))])
def test_bad_cells_are_marked_and_lose_nothing_that_was_learnt(tmp_path, bad):
    ca, heat, rows = errors(tmp_path, MINUTES, bad=bad)
    marked = {minute for minute, row in enumerate(rows) if row["estimate_quality"] != "0"}
    assert bad <= marked <= bad | {max(bad) + 1}
    assert {rows[minute]["pv.temperature"] for minute in bad} == {""}
    assert abs(ca[160:200]).max() < 0.02
    assert abs(heat[160:200]).max() < 0.02  # its nominal value is 9% off


def test_the_estimates_recover_from_a_gap_without_rows(tmp_path):
    minutes = MINUTES[(MINUTES < 160) | (MINUTES > 190)]
    ca, heat, rows = errors(tmp_path, minutes)
    assert [row["timestamp"] for row in rows if row["estimate_quality"] != "0"] == ["191.0000"]
    assert abs(ca[minutes > 250]).max() < 0.002
    assert abs(heat[minutes > 250]).max() < 0.005
