import math
import random

import pytest
import sympy

from cstr_core.errors import NUMERIC_FAULTS, UserError
from cstr_core.kernel.compiling import compile_function
from cstr_core.model.equations import Term, parse_equation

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
    outcomes = set()
    for _ in range(3000):
        try:
            outcomes.add(parsed("".join(rng.choices(pieces, k=rng.randint(1, 7)))) is not None)
        except UserError:
            outcomes.add(False)
    assert outcomes == {True, False}
