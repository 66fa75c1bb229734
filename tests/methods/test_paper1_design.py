"""Chen and Peng's design figures, the zero-shifting search and the observer's gains."""

import numpy as np
import pytest
import scipy.signal
from pytest import approx  # noqa: PT013

from benchmarks.figures.paper1 import OBSERVED, UNCERTAINTY
from benchmarks.tasks import scenario_for
from controller_service.design.conditions import plant_zeros
from controller_service.design.folds import folds
from controller_service.design.observer_gains import sliding_gains, sliding_poles
from controller_service.design.zero_placement import ZeroPlacement
from controller_service.design.zero_shifting import search_zeros
from controller_service.registry import build_law
from cstr_core.model.analysis import linearise
from cstr_core.model.equilibria import steady_state
from cstr_hil import UserError

PRINTED_WEIGHTS = [-6.2415e-4, -2.5991e-3]


@pytest.fixture(scope="module")
def problem():
    return OBSERVED.load().loop_config.problem


def test_steady_state_poles_and_zeros_are_the_printed_ones(problem):
    x, u = problem.operating_point
    assert (*x, *u) == approx((1.25, 0.90, 407.15, 19.5218), rel=1e-5)
    assert plant_zeros(problem) == approx([-11.1673, 122.6824], rel=1e-4)
    poles = np.sort_complex(np.linalg.eigvals(problem.linearisation.a))
    # The paper takes its poles from a denominator that it rounded to four digits.
    assert poles == approx([-96.518, -33.141 - 9.8118j, -33.141 + 9.8118j], rel=1e-3)


def test_polynomials_and_weights_are_the_printed_ones(problem):
    placement = ZeroPlacement(problem, "temperature")
    assert placement.output_polynomial == approx([-0.9, 100.3636, 1233.0296], rel=1e-4)
    assert placement.term_polynomials[0] == approx([-654.7228, -173130.6147, 0], rel=1e-5)
    assert placement.term_polynomials[1] == approx([-535.3284, 33842.4452, 0], rel=1e-5)
    assert placement.weights_for(placement.mirrored_zeros()) == approx(PRINTED_WEIGHTS, rel=1e-4)


def test_the_default_law_shows_its_weights_in_the_printed_form_too(problem):
    figures = build_law("seom-smc", problem, {}, "law").design_figures()
    assert figures["pivot"] == "cb"
    assert figures["weights with the pivot temperature"] == approx(PRINTED_WEIGHTS, rel=1e-4)


@pytest.mark.parametrize("pivot", ["ca", "cb", "temperature"])
def test_placed_zeros_are_those_of_a_map_built_from_finite_differences(problem, pivot):
    model, placement = problem.model, ZeroPlacement(problem, pivot)
    weights = placement.weights_for([-20, -70])
    n, p = model.state_index[pivot], model.nominal_parameters

    def output_map(x):
        f = np.array(model.rates(x, [0], p))
        g = model.rates(x, [1], p) - f
        return x[1] + np.delete(f * g[n] - f[n] * g, n) @ weights

    x = np.array(problem.operating_point.x)
    row = [(output_map(x + step) - output_map(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    numerator, _ = scipy.signal.ss2tf(*problem.linearisation, [row], [[0]])
    assert sorted(np.roots(numerator[0][1:])) == approx([-70, -20], rel=1e-4)
    assert output_map(x) == approx(0.9)


def test_printed_weights_hold_on_part_of_the_branch_and_the_default_ones_on_all(problem):
    (warning,) = build_law("seom-smc", problem, {"weights": PRINTED_WEIGHTS}, "law").warnings()
    assert "minimum phase only for cb between about 0.85" in warning
    assert build_law("seom-smc", problem, {}, "law").warnings() == []


def test_the_folds_are_the_trough_and_the_peak(problem):
    trough, peak = folds(problem.model, "cb", problem.limits)
    assert (trough.output, peak.output) == approx((0.808, 1.094), abs=1e-3)
    assert (trough.input, peak.input) == approx((9.2, 62), rel=0.05)
    assert folds(problem.model, "cb", ((10, 60),)) == ()


def test_the_search_stops_at_its_start_for_the_printed_uncertainty(problem):
    found = search_zeros(problem, UNCERTAINTY, steps=[0.2, 2], pivot="temperature")
    assert found.shifts == 0
    assert found.weights == approx(PRINTED_WEIGHTS, rel=1e-4)


def test_the_search_shifts_until_the_worst_plant_is_minimum_phase(problem):
    model, placement = problem.model, ZeroPlacement(problem, "temperature")
    wide = {"feed_concentration": (5.0, 7.5)}
    found = search_zeros(problem, wide, samples=40, seed=3, pivot="temperature")
    assert found.shifts > 0
    assert found == search_zeros(problem, wide, samples=40, seed=3, pivot="temperature")
    p = model.variant({"feed_concentration": 7.3}).nominal_parameters
    steady = steady_state(model, problem.operating_point.u, p=p)
    plant = (steady.x, linearise(model, *steady, p))
    assert not placement.is_minimum_phase(PRINTED_WEIGHTS, *plant)
    assert placement.is_minimum_phase(found.weights, *plant)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"uncertainty": {"k1O": (1, 2)}}, "did you mean 'k10'"),
        ({"uncertainty": {"d1": (2, 1)}}, "low .2. up to high"),
        ({"uncertainty": {}, "samples": 10**6}, "from 1 to 10000"),
        ({"uncertainty": {}, "steps": [1]}, "2 positive step"),
        ({"uncertainty": {"heat_input": (-1500, -1400)}, "samples": 3}, "no map within 200"),
    ],
)
def test_a_search_that_cannot_succeed_says_why(problem, arguments, message):
    with pytest.raises(UserError, match=message):
        search_zeros(problem, **arguments)


def test_a_mode_that_the_input_cannot_reach_stays_a_zero():
    # In a chemostat, substrate + biomass / yield settles at the dilution rate, whatever happens.
    problem = scenario_for("chemostat").loop_config.problem
    placement = ZeroPlacement(problem)
    assert placement.mirrored_zeros() == approx([-problem.operating_point.u[0]])
    assert placement.weights_for(placement.mirrored_zeros()) == [0]
    with pytest.raises(UserError, match="does not reach every mode"):
        placement.weights_for([-2])


def test_the_printed_observer_gains_do_not_give_the_printed_poles(problem):
    poles = sliding_poles(problem, "cb", [-2.9132, 2, 6.1208])
    assert poles == approx([-11.5 - 7.2j, -11.5 + 7.2j], abs=0.1)
    assert sliding_gains(problem, "cb", 2, [-4, -4]) == approx([-3.520, 2, 6.362], abs=1e-3)


def test_observer_gains_agree_with_scipy(problem):
    a, others, poles = problem.linearisation.a, [0, 2], [-30 - 5j, -30 + 5j]
    placed = scipy.signal.place_poles(a[np.ix_(others, others)].T, a[1, others][:, None], poles)
    first, _, last = sliding_gains(problem, "cb", 3, poles)
    assert [first, last] == approx(3 * placed.gain_matrix[0])
