import math
from array import array
from random import Random

import pytest
from scipy.integrate import solve_ivp

from cstr_core.kernel.extrapolation import implicit_step
from cstr_core.kernel.integrator import DivergenceError, Integrator
from cstr_core.kernel.runge_kutta import DORMAND_PRINCE, MERSON, trial_step
from cstr_core.kernel.stiff import StiffProblem
from cstr_core.kernel.subroutine import compiled
from cstr_core.model.built_in import BUILT_IN_MODELS
from cstr_core.model.loading import load_model
from tests.plant.rigs import scalar_model


def radau(model, x, u, p, dt):
    def rates(_, y):
        return model.rates(y.tolist(), u, p)

    return solve_ivp(rates, (0, dt), x, method="Radau", rtol=1e-10, atol=1e-14).y[:, -1].tolist()


def assert_follows_radau(model, x, commands, p, seconds, samples_per_command):
    """The two never share a state, so errors add up over the whole run."""
    integrator, dt, expected = Integrator(model), seconds / model.time_unit_seconds, x
    for u in commands:
        for _ in range(samples_per_command):
            x = integrator.advance(x, u, p, dt)
        expected = radau(model, expected, u, p, dt * samples_per_command)
        assert x == pytest.approx(expected, rel=1e-6, abs=0)
    return x


def with_values(model, **values):
    return [values.get(parameter.name, parameter.nominal) for parameter in model.parameters]


@pytest.mark.parametrize("name", BUILT_IN_MODELS)
def test_every_built_in_model_follows_radau_under_random_inputs(name):
    model, random = load_model(name), Random(1)
    commands = [
        [min(max(v.nominal + random.uniform(-0.1, 0.1) * v.span, v.low), v.high) for v in inputs]
        for inputs in [model.inputs] * 3
    ]
    start, p = list(model.nominal_states), model.nominal_parameters
    assert_follows_radau(model, start, commands, p, seconds=1, samples_per_command=200)


@pytest.mark.parametrize("temperature", [500, 800])
def test_a_hot_stiff_reactor_follows_radau(temperature):
    model = load_model("van-de-vusse")
    p = with_values(model, feed_temperature=temperature)
    x = assert_follows_radau(model, [5, 1, temperature], [[20], [60]], p, 1, 10)
    assert x[0] < 0.05


def test_an_ignition_follows_radau():
    model = load_model("jacketed")
    p = with_values(model, feed_concentration=12000)
    x = assert_follows_radau(model, [320, 12000, 300], [[0.3, 0]] * 2, p, 10, 10)
    assert x[0] > 550


def test_one_long_interval_follows_radau():
    model = load_model("van-de-vusse")
    assert_follows_radau(model, [2.25, 1.1, 400], [[30]], model.nominal_parameters, 360_000, 1)


@pytest.mark.parametrize(("tableau", "order"), [(MERSON, 4), (DORMAND_PRINCE, 5)])
def test_order_of_convergence(tableau, order):
    step = trial_step(scalar_model("k * x * (3 - x)"), tableau)

    def error(count):
        x = [1.0]
        for _ in range(count):
            x, _ = step(x, [0], [1], 1 / count)
        return abs(x[0] - 3 / (1 + 2 * math.exp(-3)))

    assert math.log2(error(40) / error(80)) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    ("equation", "x", "u", "dt", "expected"),
    [
        ("u - k * x", 1, 3, 2, 3 - 2 * math.exp(-2)),
        ("1e12 * (u - x)", 1, 2, 1, 2),
        ("1e30 * (u - x)", 1, 2, 1, 2),
        ("x^2", 1, 0, 0.999, 1000),
        ("u - x", 1, 2, 0, 1),
        ("2", 1, 0, 3, 7),
        ("-max(1, x) * min(k, 2)", math.e, 0, 1.5, 0.5),
        ("-k", 1, 0, 3, -2),
        ("u - sqrt(x)", 1, 0, 1, 0.25),
        ("u - sqrt(x)", 1, 0, 3, 0),
        ("u - sqrt(x)", 0, 1e-2, 3, 1e-4),
        ("u - sqrt(x)", 1, 1e-9, 3, 0),
        ("u - sqrt(x)", -1e-20, 0, 3, 0),
        ("-x^0.3", 1, 0, 3, 0),
        ("u - 10 * x / (1e-7 + x)", 1, 1, 1, 1e-7 / 9),
    ],
)
def test_closed_forms(equation, x, u, dt, expected):
    result = Integrator(scalar_model(equation)).advance([x], [u], [1], dt)
    assert result == pytest.approx([expected], rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("equation", "x"),
    [("exp(x)", 1), ("-1 / x", 1), ("log(x) - 1", 1), ("100 * x", 1), ("-x", math.nan)],
)
def test_a_solution_that_ceases_to_exist_is_an_error(equation, x):
    with pytest.raises(DivergenceError):
        Integrator(scalar_model(equation)).advance([x], [0], [1], 20)


@pytest.mark.parametrize("equation", ["x^2", "x^3", "exp(x)", "-1 / x"])
def test_a_blow_up_is_found_without_the_slow_solver(equation, monkeypatch):
    monkeypatch.delattr(StiffProblem, "solve")
    with pytest.raises(DivergenceError, match="blows up"):
        Integrator(scalar_model(equation)).advance([1], [0], [1], 10)


def advanced(integrator, x, u, p, dt):
    return integrator.advance(x, u, p, *dt)


@pytest.mark.parametrize(
    ("method", "rate", "is_followed"),
    [(None, 3.0, True), (None, 1e6, False), (implicit_step, 3.0, True), (implicit_step, 1e6, True)],
)
def test_a_bound_on_the_steps_ends_in_nan_only_where_the_method_needs_more(
    method, rate, is_followed
):
    """An explicit step is stable only below about 3 / rate, and an implicit one at any length."""
    integrator = Integrator(scalar_model("k * (u - x)"), 1e-7, method=method, most_steps=100)
    given = [1.0], [2.0], [rate], [1.0]
    expected = 2 - math.exp(-rate) if is_followed else math.nan
    in_python = advanced(integrator, *given)
    assert in_python == pytest.approx([expected], rel=1e-6, nan_ok=True)
    in_machine_code = compiled(advanced, integrator, *given)
    assert isinstance(in_machine_code, array)  # Python would have given a list
    assert repr([*in_machine_code]) == repr(in_python)


def test_a_result_does_not_depend_on_earlier_calls_and_leaves_its_arguments_alone():
    model = load_model("van-de-vusse")
    x, u, p = [2.25, 1.1, 400.0], [30.0], model.nominal_parameters
    used = Integrator(model)
    used.advance([5, 1, 800], u, p, 0.01)
    assert used.advance(x, u, p, 0.01) == Integrator(model).advance(x, u, p, 0.01)
    assert x == [2.25, 1.1, 400.0]
