"""Conditions on tags."""

import math
from array import array
from itertools import product

import pytest

from cstr_core.errors import UserError
from cstr_core.kernel.graph import Target
from cstr_core.kernel.machine_code import MachineCode
from cstr_core.kernel.structure import NUMBER
from cstr_core.kernel.trace import trace
from cstr_core.tags.condition import Condition
from cstr_core.tags.table import Tag, TagType

NUMBERS = ["pv.a", "pv.b", "pv.lambda", "pv.not", "law.super-twisting.gain", "law.pid.gain.1"]
TAGS = [Tag(name, slot, "") for slot, name in enumerate(NUMBERS)]
TAGS += [Tag("mv.pump", 0, "", TagType.FLAG)]
TAGS += [Tag("mode", 9, "", TagType.CHOICE, choices=("manual", "auto", "fail-safe"))]


def answer(text, *values):
    """True, False, or None if it is undecided. The values are in the order of the tags' names."""
    condition = Condition("when", text, TAGS)
    assert len(condition.tags) == len(values)
    assert condition.is_decided(values) or not condition.holds(values)
    return condition.holds(values) if condition.is_decided(values) else None


@pytest.mark.parametrize(
    ("text", "true_at", "false_at"),
    [
        ("pv.a > 0 and not mv.pump", (0.0, 1.0), (1.0, 1.0)),
        ("67 <= pv.a <= 73.5", (73.5,), (73.6,)),
        ("pv.a == 0.1", (0.1,), (math.nextafter(0.1, 1),)),
        ("pv.a / pv.b == 1", (49.0, 49.0), (49.0, 48.0)),
        ("pv.a-pv.b>1", (3.0, 1.0), (1.0, 3.0)),
        ("pv.lambda ≠ pv.not", (1.0, 2.0), (2.0, 2.0)),
        ("law.super-twisting.gain-1 > law.pid.gain.1", (1.0, 3.0), (1.0, 2.0)),
        ("mv.pump == false", (0.0,), (1.0,)),
        ("mode == 'fail-safe'", (2.0,), (1.0,)),
        ('"auto" != mode', (0.0,), (1.0,)),
        ("mode == auto or mode == 2", (1.0,), (0.0,)),
        ("pv.a^3 < -pi", (-2.0,), (0.0,)),
    ],
)
def test_it_holds_where_it_should(text, true_at, false_at):
    assert (answer(text, *true_at), answer(text, *false_at)) == (True, False)


@pytest.mark.parametrize("sign", ["<", "<=", ">", ">=", "==", "!="])
@pytest.mark.parametrize(
    ("term", "value"),
    [
        *product(["pv.a", "min(pv.a, 1)", "max(1, pv.a)", "sign(pv.a)"], [math.nan]),
        ("interp(pv.a, [0, 1], [1, 3])", math.nan),
        ("1 / pv.a", 0.0),
        ("log(pv.a)", 0.0),
        ("sqrt(pv.a)", -1.0),
        ("exp(pv.a)", 1e3),
        ("pv.a^16", 1e300),
        ("sin(pv.a)", math.inf),
    ],
)
def test_neither_it_nor_its_negation_holds_without_a_value(term, value, sign):
    assert answer(f"{term} {sign} 0.5", value) is None
    assert answer(f"not {term} {sign} 0.5", value) is None


def test_a_part_without_a_value_counts_only_if_the_answer_depends_on_it():
    for text, truths in {"or": [None, True], "and": [False, None]}.items():
        for order in (f"pv.a > 0 {text} pv.b > 0", f"pv.b > 0 {text} pv.a > 0"):
            assert [answer(order, math.nan, b) for b in (0.0, 1.0)] == truths
    assert answer("not mv.pump", math.nan) is None


def test_machine_code_gives_the_same_answers_and_never_gives_up():
    condition = Condition("when", "sqrt(pv.a) / pv.b >= 1 or log(pv.b) < pv.a^3", TAGS)
    graph = trace(
        lambda *v: [condition.holds(v), condition.is_decided(v)], [NUMBER] * 2, Target.MACHINE
    )
    code = MachineCode(graph, graph.results, {})
    for values in product([-1.0, 0.0, 0.5, 4.0, 1e300, math.nan, math.inf], repeat=2):
        truth = [condition.holds(values), condition.is_decided(values)]
        assert [*code.once(array("d", values))] == truth, values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pv.aa > 1", "unknown tag 'pv.aa'; did you mean 'pv.a'"),
        ("law.super-twisting.gian > 1", "did you mean 'law.super-twisting.gain'"),
        ("pv.a", "compare it, as in pv.a > 0"),
        ("not mode", "as in mode == 'manual'"),
        ("mode == 'autom'", "unknown value 'autom'; did you mean 'auto'"),
        ("pv.a == 'auto'", "a tag that has named values"),
        ("mv.pump == TRUE", "on is true"),
        ("mv.pump = 1", "write '=='"),
        ("delay(pv.a, 5) > 1", "cannot use delay"),
        ("time > 5", "cannot use time"),
        ("pv.a > pv.a", "the same answer whatever the tags are"),
    ],
)
def test_a_refusal_names_the_key_and_the_cause(text, cause):
    with pytest.raises(UserError, match=f"^when = .*{cause}"):
        Condition("when", text, TAGS)
