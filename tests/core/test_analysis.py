import math

import numpy as np
import pytest
from scipy import signal

from cstr_core.errors import UserError
from cstr_core.model.analysis import (
    linearise,
    output_matrix,
    relative_order,
    unobservable_modes,
    zeros,
)
from cstr_core.model.equilibria import equilibrium_curve, reachable_branch
from cstr_core.model.loading import load_model
from cstr_core.model.operating_point import operating_point


def isothermal_steady_state(u):
    k1, k2, k3 = 5 / 6, 5 / 3, 1 / 6
    ca = (-(k1 + u) + math.sqrt((k1 + u) ** 2 + 40 * k3 * u)) / (2 * k3)
    return ca, k1 * ca / (k2 + u)


def test_the_curve_is_the_closed_form_over_the_whole_input_range():
    curve = equilibrium_curve(load_model("van-de-vusse-isothermal"))
    for x, (u,) in curve:
        assert x == pytest.approx(isothermal_steady_state(u), abs=1e-8)
    assert (curve[0].u[0], curve[-1].u[0]) == pytest.approx((0, 15), abs=1e-3)


def test_the_reachable_branch_ends_at_the_peak_and_at_the_limit():
    branch = reachable_branch(load_model("van-de-vusse-isothermal"), "cb", ((0, 12),))
    peak = max(isothermal_steady_state(u)[1] for u in np.linspace(1, 2, 2001))
    assert branch[0].x[1] == pytest.approx(isothermal_steady_state(12)[1])
    assert peak - 2e-4 < branch[-1].x[1] <= peak


def test_the_curve_goes_round_the_folds_of_a_reactor_with_three_steady_states():
    inputs = np.array([point.u[0] for point in equilibrium_curve(load_model("exothermic"))])
    assert np.count_nonzero(np.diff(np.sign(np.diff(inputs)))) == 2


@pytest.mark.parametrize(
    ("model", "setpoints", "limits", "cause"),
    [
        ("van-de-vusse", {"cb": 1.2}, ((0, 200),), r"from 0\.808.* to 1\.094"),
        ("van-de-vusse", {"cb": 1.0}, ((0, 20),), r"to 0\.90.* \(at 20\)"),
        ("van-de-vusse", {"cb": 0.9, "ca": 1.2}, ((0, 200),), "not square"),
        ("jacketed", {"temperature": 310.77, "ca": 1105.21}, ((0, 0.1), (0, 0.6)), "= 0.1622"),
    ],
)
def test_an_unreachable_setpoint_is_refused_with_the_reason(model, setpoints, limits, cause):
    with pytest.raises(UserError, match=cause):
        operating_point(load_model(model), setpoints, limits)


def test_zeros_agree_with_scipys_transfer_functions():
    rng = np.random.default_rng(5)
    for size in (2, 3, 5):
        a, b, c = (rng.normal(size=shape) for shape in ((size, size), (size, 1), (1, size)))
        expected = np.roots(signal.ss2tf(a, b, c, [[0]])[0][0, 1:])
        assert np.poly(zeros(a, b, c)) == pytest.approx(np.poly(expected))


def test_relative_orders_of_the_reactors_in_series_are_the_papers():
    model = load_model("two-in-series")
    assert [relative_order(model, name) for name in ("t1", "t2", "cc2")] == [2, 2, 1]


def test_b_cannot_be_seen_from_a_in_the_isothermal_reactor():
    model = load_model("van-de-vusse-isothermal")
    a = linearise(model, isothermal_steady_state(4), [4.0]).a
    assert unobservable_modes(a, output_matrix(model, ["cb"], model.nominal_states)) == []
    assert unobservable_modes(a, output_matrix(model, ["ca"], model.nominal_states)) == [
        (pytest.approx(-4 - 5 / 3), 1)
    ]
