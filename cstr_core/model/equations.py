"""Equations as text, turned into sympy expressions without running any of it."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import sympy

from cstr_core.errors import NUMERIC_FAULTS, UserError, quoted, unknown
from cstr_core.kernel.functions import Delay, Where, chosen
from cstr_core.kernel.system import Expression

MAX_LENGTH = 2000
MAX_DEPTH = 60
MAX_TERMS = 1000  # numbers, names and operations, with definitions written out
MAX_EXPONENT = 16


def _sign(value: Expression) -> Expression:
    return Where(value, 1, Where(-value, -1, 0))


# name: (symbolic form, numeric form, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Expression], Callable[..., float], int]] = {
    "exp": (sympy.exp, math.exp, 1),
    "log": (sympy.log, math.log, 1),
    "sqrt": (sympy.sqrt, math.sqrt, 1),
    "sin": (sympy.sin, math.sin, 1),
    "cos": (sympy.cos, math.cos, 1),
    "tanh": (sympy.tanh, math.tanh, 1),
    "abs": (sympy.Abs, abs, 1),
    "min": (lambda a, b: sympy.Min(a, b, evaluate=False), min, 2),
    "max": (lambda a, b: sympy.Max(a, b, evaluate=False), max, 2),
}
RESERVED = tuple(FUNCTIONS)  # a model may take any later name for its own
FUNCTIONS |= {
    "log10": (lambda a: sympy.log(a) / math.log(10), math.log10, 1),
    "sign": (_sign, lambda a: (a > 0) - (a < 0), 1),
    "where": (chosen, lambda excess, then, otherwise: then if excess > 0 else otherwise, 3),
    "delay": (Delay, lambda constant, _: constant, 2),
}
EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_OPERATORS: dict[type, tuple[Callable[..., Expression], Callable[..., float]]] = {
    ast.Add: (operator.add, operator.add),
    ast.Sub: (operator.sub, operator.sub),
    ast.Mult: (operator.mul, operator.mul),
    ast.Div: (operator.truediv, operator.truediv),
    ast.Pow: (operator.pow, math.pow),
    ast.USub: (operator.neg, operator.neg),
    ast.UAdd: (operator.pos, operator.pos),
}
_SUMS, _PRODUCTS = (ast.Add, ast.Sub), (ast.Mult, ast.Div)
# The order in which to subtract the sides, and whether it holds where that is above zero.
_ORDERS = {ast.Gt: (1, True), ast.Lt: (-1, True), ast.GtE: (-1, False), ast.LtE: (1, False)}
_ALLOWED = "only numbers, names, + - * / ^ and functions are allowed"
_SPLIT = "move parts of it to [definitions]"
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep"
_MISPLACED: dict[type, str] = {
    ast.Tuple: "a comma only separates arguments; write decimals with a point",
    ast.Compare: "a comparison belongs in where(a > b, x, y)",
}
_AS_TYPED = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≥": ">=", "≤": "<="})
_FOREIGN = re.compile(r"[^A-Za-z0-9_+\-*/(),.<>=! ]")
_LOGIC = ("and", "or", "not")
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_VARIABLE = re.compile(_NAME.pattern + r"\b(?!\s*\()")


class Term(NamedTuple):
    """An expression, with its size and depth once definitions are written out."""

    expression: Expression
    size: int = 1
    depth: int = 1
    is_flag: bool = False  # it is 1 or 0, so it can stand as a condition


_ON, _OFF = Term(sympy.S.One), Term(sympy.S.Zero)


def parse_equation(where: str, text: str, names: Mapping[str, Term]) -> Term:
    """The right-hand side `text`, in which only `names`, numbers and FUNCTIONS may stand."""
    return _parse(where, text, names, _convert)


def parse_condition(where: str, text: str, names: Mapping[str, Term]) -> Term:
    """A term that is 1 where the condition `text` holds, and 0 elsewhere."""
    return _parse(where, text, names, _condition)


def _parse(where: str, text: str, names: Mapping[str, Term], convert: Callable[..., Term]) -> Term:
    try:
        if len(text) > MAX_LENGTH:
            raise UserError(f"it is longer than {MAX_LENGTH} characters; {_SPLIT}")
        return convert(_syntax_tree(text, names), names, 0)
    except UserError as error:
        raise UserError(f"{where} = {quoted(text, 80)}: {error}") from None


def parse_relation(where: str, text: str, names: Mapping[str, Term]) -> Term:
    """`left = right`, as left minus right."""
    left, right = (parse_equation(where, side, names) for side in EQUALS.split(text, maxsplit=1))
    return Term(left.expression - right.expression, left.size + right.size, left.depth + 1)


def names_in(text: str) -> list[str]:
    """The variables that a formula uses, without the functions that it calls."""
    return [*dict.fromkeys(_VARIABLE.findall(text))]


def _syntax_tree(text: str, names: Mapping[str, Term]) -> ast.expr:
    def marked(name: re.Match[str]) -> str:
        return name[0] if name[0] in _LOGIC and name[0] not in names else f"_{name[0]}"

    plain = " ".join(text.translate(_AS_TYPED).split())
    if foreign := _FOREIGN.search(plain) or EQUALS.search(plain):
        raise UserError(f"{quoted(foreign[0])} has no meaning in an equation")
    try:
        # The prefix lets a parameter have the name of a Python keyword, such as lambda.
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(_NAME.sub(marked, plain), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError) as error:
        if plain.count("(") != plain.count(")"):
            raise UserError("the brackets do not pair up") from None
        if not isinstance(error, SyntaxError) or "nested" in str(error):
            raise UserError(_TOO_DEEP) from None
        raise UserError(
            "this is not a formula; is an operator such as *, or an operand, missing?"
        ) from None


def _convert(node: ast.expr, names: Mapping[str, Term], depth: int) -> Term:
    if depth > MAX_DEPTH:
        raise UserError(_TOO_DEEP)
    match node:
        case ast.Constant(value=int() | float() as number):
            return Term(_number(float, [number]))
        case ast.Name() | ast.Attribute():  # the second is a tag, such as pv.level
            return _named(ast.unparse(node)[1:], names)
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
            return _chain(node, names, depth)
        case ast.Call(ast.Name("_where"), [test, then, otherwise], []) if "where" not in names:
            sides = [_convert(side, names, depth + 1) for side in (then, otherwise)]
            return _choice(test, sides, names, depth + 1)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            symbolic, numeric = _OPERATORS[type(op)]
            operands = [left, right]
        case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
            symbolic, numeric = _OPERATORS[type(unary)]
            operands = [operand]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
            symbolic, numeric = _function(name[1:], len(operands), names)
        case _:
            raise UserError(_MISPLACED.get(type(node), _ALLOWED))
    return _apply(symbolic, numeric, [_convert(each, names, depth + 1) for each in operands])


def _named(name: str, names: Mapping[str, Term]) -> Term:
    if name in FUNCTIONS and name not in names:
        raise UserError(f"{name} is a function, so write {name}(...)")
    if name not in names:
        raise UserError(unknown("name", name, names))
    return names[name]


def _chain(node: ast.BinOp, names: Mapping[str, Term], depth: int) -> Term:
    """A run such as a + b - c, which Python's tree nests although it is flat."""
    links, kinds = [], _SUMS if isinstance(node.op, _SUMS) else _PRODUCTS
    first: ast.expr = node
    while isinstance(first, ast.BinOp) and isinstance(first.op, kinds):
        links.append((_OPERATORS[type(first.op)], first.right))
        first = first.left
    total = _convert(first, names, depth + 1)
    deepest = total.depth
    for (symbolic, numeric), operand in reversed(links):
        term = _convert(operand, names, depth + 1)
        total = _apply(symbolic, numeric, [total._replace(depth=deepest), term])
        deepest = max(deepest, term.depth)
    return total


def _condition(node: ast.expr, names: Mapping[str, Term], depth: int) -> Term:
    return _choice(node, [_ON, _OFF], names, depth)._replace(is_flag=True)


def _choice(test: ast.expr, sides: list[Term], names: Mapping[str, Term], depth: int) -> Term:
    """The first side where the condition `test` holds, and else the second."""
    if depth > MAX_DEPTH:
        raise UserError(_TOO_DEEP)
    match test:
        case ast.UnaryOp(ast.Not(), operand):
            return _choice(operand, sides[::-1], names, depth + 1)
        case ast.BoolOp(op, operands):
            flag, *others = (_condition(operand, names, depth + 1) for operand in operands)
            for other in others:
                flag = _where(flag, *([other, _OFF] if isinstance(op, ast.And) else [_ON, other]))
            return _where(flag, *sides)
        case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
            pair = [_convert(node, names, depth + 1) for node in (left, right)]
            size = _apply(sympy.Abs, abs, [_apply(operator.sub, operator.sub, pair)])
            return _where(size, *(sides[::-1] if isinstance(op, ast.Eq) else sides))
        case ast.Compare(ops=ops) if all(type(op) in _ORDERS for op in ops):
            return _ordered(test, sides, names)
    if not (flag := _convert(test, names, depth + 1)).is_flag:
        raise UserError("a number is not a condition; compare it, as in where(a > b, x, y)")
    return _where(flag, *sides)


def _where(excess: Term, then: Term, otherwise: Term) -> Term:
    return _apply(*FUNCTIONS["where"][:2], [excess, then, otherwise])


def _ordered(test: ast.Compare, sides: list[Term], names: Mapping[str, Term]) -> Term:
    """where(a < b <= c, x, y)."""
    terms = [_convert(node, names, MAX_DEPTH // 2) for node in (test.left, *test.comparators)]
    result, otherwise = sides
    for op, pair in zip(test.ops, pairwise(terms), strict=True):
        step, is_strict = _ORDERS[type(op)]
        excess = _apply(operator.sub, operator.sub, [*pair][::step])
        choices = [result, otherwise] if is_strict else [otherwise, result]
        result = _where(excess, *choices)
    return result


def _function(
    name: str, count: int, names: Mapping[str, Term]
) -> tuple[Callable[..., Expression], Callable[..., float]]:
    if name in names:
        raise UserError(f"{name} is not a function; is a * missing?")
    if name not in FUNCTIONS:
        raise UserError(unknown("function", name, FUNCTIONS))
    symbolic, numeric, wanted = FUNCTIONS[name]
    if count != wanted:
        raise UserError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}")
    return symbolic, numeric


def _apply(
    symbolic: Callable[..., Expression], numeric: Callable[..., float], terms: list[Term]
) -> Term:
    size = 1 + sum(term.size for term in terms)
    depth = 1 + max(term.depth for term in terms)
    if size > MAX_TERMS:
        raise UserError(f"it has more than {MAX_TERMS} terms once its definitions are written out")
    if depth > MAX_DEPTH:
        raise UserError(f"{_TOO_DEEP} once its definitions are written out")
    operands = [term.expression for term in terms]
    # Constants are folded as floats, which overflow at once where sympy's numbers would grow.
    if all(operand.is_Number for operand in operands):
        return Term(_number(numeric, operands))
    if symbolic is operator.pow:
        _check_exponent(operands[1])
    result = symbolic(*operands)
    for power in result.atoms(sympy.Pow):
        _check_exponent(power.exp)
    if result.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I):
        raise UserError("a part of it divides by zero, or is not a real number")
    for constant in result.atoms(sympy.Number):
        _number(float, [constant])
    return Term(result, size, depth)


def _check_exponent(exponent: Expression) -> None:
    if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
        raise UserError(f"an exponent is larger than {MAX_EXPONENT}; make it a parameter")


def _number(function: Callable[..., float], arguments: list[Any]) -> Expression:
    try:
        value = function(*map(float, arguments))
    except NUMERIC_FAULTS:
        value = math.nan
    if not math.isfinite(value):
        raise UserError("a constant part of it is too large, or is not a real number")
    return sympy.Integer(int(value)) if value in range(-99, 100) else sympy.Float(value)
