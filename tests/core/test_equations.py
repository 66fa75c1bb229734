import math
import random

import pytest
import sympy

from cstr_core.errors import NUMERIC_FAULTS, UserError
from cstr_core.kernel.compiling import compile_function
from cstr_core.kernel.functions import Delay
from cstr_core.model.equations import Term, parse_condition, parse_equation
from tests.small import model_of, ranged

SYMBOLS = {name: sympy.Symbol(name, real=True) for name in ("x", "y", "lambda", "E", "mu_max")}
NAMES = {name: Term(symbol) for name, symbol in SYMBOLS.items()}


def parsed(text):
    return parse_equation("equations.x", text, NAMES).expression


def evaluate(expression, *values):
    return compile_function([expression], list(SYMBOLS.values()))(values)[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("2*x^2*y", 24),
        ("x^y^2", 512),
        ("1/2*x", 1),
        ("x/y/x/y", 1 / 9),
        ("x/(y*y)^2", 2 / 81),
        ("lambda * E", 35),
        ("exp(1) * E", 7 * math.e),
        ("1.5e-3*x", 0.003),
        ("x −\n y × 2", -4),
        ("max(x, y) - min(x, 1) + abs(-y)", 5),
        ("0.1234567890123456 * x", 0.2469135780246912),
    ],
)
def test_means_what_an_engineer_expects(text, value):
    assert evaluate(parsed(text), 2.0, 3.0, 5.0, 7.0) == pytest.approx(value, rel=1e-15)


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", f"{rng.uniform(0.1, 3):.3f}", str(rng.randint(1, 4))])
    a, b = (random_formula(rng, rng.randrange(depth)) for _ in range(2))
    forms = ["{} + {}", "{} - {}", "{} * {}", "({}) / (1 + ({})**2)", "-({})**3", "tanh({})"]
    return rng.choice([*forms, "sqrt(1 + abs({}))", "exp(-({})**2)", "max({}, {})"]).format(a, b)


def test_random_formulas_and_their_slopes_agree_with_python():
    rng = random.Random(7)
    for _ in range(80):
        text = random_formula(rng, 4)

        def truth(x, text=text):
            return eval(text, vars(math) | {"x": x, "y": -1.3})

        expression = parsed(text)
        slope = (truth(0.7 + 1e-6) - truth(0.7 - 1e-6)) / 2e-6
        assert evaluate(expression, 0.7, -1.3) == pytest.approx(truth(0.7), rel=1e-9), text
        derived = evaluate(expression.diff(SYMBOLS["x"]), 0.7, -1.3)
        assert derived == pytest.approx(slope, rel=1e-4, abs=1e-6), text


def test_a_root_of_a_negative_number_raises_and_is_not_complex():
    with pytest.raises(NUMERIC_FAULTS):
        evaluate(parsed("x^0.3"), -1.0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mu_mx * x", "unknown name 'mu_mx'; did you mean 'mu_max'"),
        ("expo(x)", "did you mean 'exp'"),
        ("x(y + 1)", "is a \\* missing"),
        ("2 x", "operator"),
        ("(x + y", "brackets"),
        ("0,5 * x", "decimals with a point"),
        ("exp(x, y)", "takes 1 argument"),
        ("", "not a formula"),
        ("x.real", "unknown name"),
        ("x // y", "only numbers"),
        ("3j * x", "only numbers"),
        ("__import__('os')", "unknown function"),
        ("x[0]", "only numbers"),
        ("[1, 2] * x", "square brackets only hold a table"),
        ("x > 1", "a condition is not a number"),
        ("where(x = 1, 1, 2)", "write '=='"),
        ("where(x > 1 && y > 1, 1, 2)", "write 'and' in place of '&&'"),
        ("where(x > 1 | y > 1, 1, 2)", "write 'or' in place"),
        ("where(x > 1 AND y > 1, 1, 2)", "write 'and' in place of 'AND'"),
        ("where(NOT(x > 1), 1, 2)", "write 'not' in place of 'NOT'"),
        ("where(!(x > 1), 1, 2)", "write 'not' in place of '!'"),
        ("where(x <> 1, 1, 2)", "write '!='"),
        ("where(x => 1, 1, 2)", "write '>='"),
        ("1 if x > 1 else 2", "write 'where"),
        ("where(x > 1 and y, 1, 2)", "y is not a condition"),
        ("interp(x, 1, 2)", "two lists in square brackets"),
        ("interp(x, [1, 2], [1, 2, 3])", "2 and 3 entries"),
        ("interp(x, [1], [1])", "2 to 100 breakpoints, not 1"),
        (f"interp(x, {[*range(101)]}, {[*range(101)]})", "2 to 100 breakpoints, not 101"),
        ("interp(x, [1, 3, 3], [1, 2, 3])", "must rise, but 3 follows 3"),
        ("interp(x, [1, y], [1, 2])", "must hold numbers"),
        ("interp(x, [1, 2], [1, 2)", "brackets"),
        ("sign(" * 20 + "x" + " - y)" * 20, "limit of 10,000 terms"),
        ("where(" * 20 + "x" + " > y, log(x), 1 / y)" * 20, "limit of 10,000 terms"),
        ("x" + "/97" * 200, "too large"),
        ("x / 0", "divides by zero"),
        ("x / (y - y)", "divides by zero"),
        ("sqrt(-1) * x", "not a real number"),
        ("9^9^9^9", "too large"),
        ("exp(exp(exp(99)))", "too large"),
        ("1e999 * x", "too large"),
        ("x^1000000", "exponent"),
        ("((x^16)^16)^16", "exponent"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 1500 + "x", "nested"),
        ("x+" * 5000 + "x", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_names_the_equation_and_the_cause(text, cause):
    with pytest.raises(UserError, match=f"^equations.x = .*{cause}"):
        parsed(text)


def test_definitions_that_double_at_each_step_are_refused():
    def define_all():
        names = dict(NAMES, d0=NAMES["x"])
        for level in range(1, 60):
            names[f"d{level}"] = parse_equation("d", f"sin(d{level - 1}) * d{level - 1}", names)

    with pytest.raises(UserError, match="terms once its definitions are written out"):
        define_all()


def test_random_text_is_parsed_or_refused_and_never_crashes():
    rng = random.Random(3)
    pieces = [*"xy+-*/^(),. 019e_", "exp", "min", "log", "if", "not", "lambda", "1e308", "0x1"]
    pieces += [*"[]<>='!", " and ", "==", "where(", "interp(", "delay(", "x,", "true"]
    outcomes = set()
    for _ in range(3000):
        try:
            outcomes.add(parsed("".join(rng.choices(pieces, k=rng.randint(1, 7)))) is not None)
        except UserError:
            outcomes.add(False)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    "form",
    [
        "abs(sqrt({}) - y)",
        "abs({} - y)",
        "abs(log({}))",
        "abs(exp(-sqrt({})))",
        "tanh({} / y)",
        "sqrt(({} - y)^2)",
        "max(min({}, y), x / y) + 0.1",
        "min(sqrt({}), y) * 1.1",
    ],
)
def test_nested_corners_have_values_and_slopes(form):
    """sympy's own abs, min, max and tanh end in functions of complex numbers, or never end."""
    text = "x"
    for _ in range(10):
        text = form.format(text)

    def truth(x):
        return eval(text.replace("^", "**"), vars(math) | {"x": x, "y": 1.3})

    expression, slope = parsed(text), (truth(0.7 + 1e-8) - truth(0.7 - 1e-8)) / 2e-8
    assert evaluate(expression, 0.7, 1.3) == pytest.approx(truth(0.7), rel=1e-9)
    derived = evaluate(expression.diff(SYMBOLS["x"]), 0.7, 1.3)
    assert derived == pytest.approx(slope, rel=1e-4, abs=1e-6)


def test_a_second_derivative_of_abs_can_be_compiled():
    curvature = parsed("abs(sqrt(x) - y)").diff(SYMBOLS["x"]).diff(SYMBOLS["x"])
    assert evaluate(curvature, 4.0, 3.0) == pytest.approx(1 / 32)


@pytest.mark.parametrize("text", ["(-2)^x", "0^x"])
def test_a_slope_that_is_not_real_raises_a_numeric_fault(text):
    with pytest.raises(NUMERIC_FAULTS):
        evaluate(parsed(text).diff(SYMBOLS["x"]), 2.0)


def test_a_function_that_cannot_be_compiled_is_named():
    with pytest.raises(UserError, match="need erf, which cannot be compiled"):
        evaluate(sympy.erf(SYMBOLS["x"]), 2.0)


def test_a_long_run_of_conditions_grows_in_proportion():
    text = " and ".join(f"x != {n}" for n in range(100))
    expression = parse_condition("on", text, NAMES).expression
    assert sum(1 for _ in sympy.preorder_traversal(expression)) < 10 * 100
    assert [evaluate(expression, x) for x in (0.0, 57.0, 99.0, 0.5)] == [0, 0, 0, 1]


def test_a_delay_records_its_operand_on_both_sides_of_a_where():
    (delay,) = parsed("where(y > 0, delay(sqrt(x), 5), 0)").atoms(Delay)
    assert delay.args == (sympy.sqrt(SYMBOLS["x"]), 5)


def test_a_chain_of_roots_is_solved_one_after_the_other():
    """Each within the search for the next would take 24^10 steps."""
    given = ["x + 1", *(f"r{n}" for n in range(9))]
    outputs = {f"r{n}": ranged(0, 9, equation=f"r{n}^2 = 4 * ({g})") for n, g in enumerate(given)}
    model = model_of({"x": "u - x"}, outputs=outputs)
    assert model.value_of("r9", [0.0]) == pytest.approx(4 ** (1 - 2**-10), rel=1e-12)
