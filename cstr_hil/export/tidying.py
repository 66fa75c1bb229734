"""Makes traced statements short enough to read, and leaves every finite result as it is."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from cstr_core.kernel import operations as ops
from cstr_core.kernel.operations import Operation, Term
from cstr_hil.export.statements import (
    Assign,
    Comment,
    Expr,
    If,
    Loop,
    Statement,
    Var,
    reads,
    variables_in,
    walk,
    writes,
)

_MOST_TERMS = 6  # of an expression that goes into another
# By operation: the constant that leaves the other operand as it is, and the one that decides alone.
_NEUTRAL = {ops.ADD: 0.0, ops.MUL: 1.0, ops.AND: True, ops.OR: False}
_DECISIVE = {ops.MUL: 0.0, ops.AND: False, ops.OR: True}


def simplified(op: Operation, operands: Sequence[Expr]) -> Expr:
    constants = [o for o in operands if isinstance(o, float | bool)]
    if len(constants) == len(operands):
        with suppress(ArithmeticError, ValueError):
            value: Expr = op.evaluate(*constants)
            return value
        return Term(op, tuple(operands))
    first, last = operands[0], operands[-1]
    if op in (ops.WHERE, ops.WHERE_FLAG) and (isinstance(first, bool) or operands[1] == last):
        return operands[1] if first else last
    if op in _NEUTRAL and constants == [_NEUTRAL[op]]:
        return last if isinstance(first, float | bool) else first
    if op in _DECISIVE and constants == [_DECISIVE[op]]:
        return constants[0]
    if (op, last) in ((ops.SUB, 0.0), (ops.DIV, 1.0), (ops.POW, 1.0)):
        return first
    if op is ops.LT and (first == math.inf or last == -math.inf):
        return False
    return Term(op, tuple(operands))


def tidied(body: list[Statement]) -> list[Statement]:
    body = _without(body, _dead(body))
    return _Inliner(body).inlined(body, {})


def _dead(body: list[Statement]) -> set[Var]:
    """The variables that no output depends on."""
    sources: dict[Var, set[Var]] = {}
    waiting = [variable for variable in writes(body) if variable.role == "output"]
    for statement in walk(body):
        if isinstance(statement, Assign):
            sources.setdefault(statement.target, set()).update(variables_in(statement.value))
        elif not isinstance(statement, Comment):
            for target in writes([statement]):
                sources.setdefault(target, set()).update(variables_in(statement.condition))
    while waiting:
        waiting += sources.pop(waiting.pop(), ())
    return set(sources)


def _without(body: list[Statement], dead: set[Var]) -> list[Statement]:
    kept: list[Statement] = []
    for statement in body:
        if isinstance(statement, If):
            then, otherwise = _without(statement.then, dead), _without(statement.otherwise, dead)
            if not any(writes(then)):
                statement = If(Term(ops.NOT, (statement.condition,)), otherwise, [])
            else:
                statement = If(statement.condition, then, otherwise * any(writes(otherwise)))
        elif isinstance(statement, Loop):
            statement = statement._replace(body=_without(statement.body, dead))
        if isinstance(statement, Comment) or set(writes([statement])) - dead:
            kept.append(statement)
    return kept


class _Inliner:
    """Puts a temporary's value where it is used, if that is a copy or is used only once."""

    def __init__(self, body: list[Statement]) -> None:
        self._uses, self._writes = Counter(reads(body)), Counter(writes(body))
        self._used_once = {variable for variable, count in self._uses.items() if count == 1}

    def inlined(self, body: list[Statement], copies: dict[Var, Expr]) -> list[Statement]:
        done: list[Statement] = []
        held = dict(copies)
        for statement in body:
            if isinstance(statement, Assign):
                target, value = statement.target, self._filled(statement.value, held)
                if self._can_wait(target, value):
                    held[target] = value
                    if isinstance(value, Var) and target not in self._used_once:
                        self._used_once.discard(value)
                    continue
                last = done[-1] if done else None
                if isinstance(last, Assign) and last.target is value and self._is_passed_on(value):
                    done, value = done[:-1], last.value
                done += self._released(held, {target}, set())
                done += [Assign(target, value)] * (value is not target)
            elif isinstance(statement, Comment):
                done.append(statement)
            else:
                done += self._compound(statement, held)
        return done

    def _compound(self, statement: If | Loop, held: dict[Var, Expr]) -> list[Statement]:
        if isinstance(statement, If):
            condition = self._filled(statement.condition, held)
        needed = set(reads([statement]))
        before = self._released(held, set(writes([statement])), needed)
        copies = {variable: value for variable, value in held.items() if variable in needed}
        if isinstance(statement, Loop):
            return [*before, statement._replace(body=self.inlined(statement.body, copies))]
        then, otherwise = (self.inlined(part, copies) for part in statement[1:])
        return [*before, If(condition, then, otherwise)]

    def _is_passed_on(self, variable: Var) -> bool:
        is_fixed = variable.role == "temporary" and self._writes[variable] == 1
        return is_fixed and variable in self._used_once

    def _can_wait(self, target: Var, value: Expr) -> bool:
        if target.role != "temporary" or self._writes[target] > 1:
            return False
        is_short = self._uses[target] == 1 and _terms(value) <= _MOST_TERMS
        return is_short or not isinstance(value, Term)

    def _released(self, held: dict[Var, Expr], changed: set[Var], needed: set[Var]) -> list[Assign]:
        """What cannot wait: it reads what is about to change, or is work that a branch needs."""
        due = []
        for variable, value in list(held.items()):
            if not self._uses[variable]:
                del held[variable]
            elif not changed.isdisjoint(variables_in(value)) or (
                variable in needed and isinstance(value, Term)
            ):
                due.append(Assign(variable, held.pop(variable)))
        return due

    def _filled(self, expr: Expr, held: dict[Var, Expr]) -> Expr:
        if isinstance(expr, Term):
            return _signs_joined(expr.op, [self._filled(o, held) for o in expr.operands])
        if isinstance(expr, Var) and expr in held:
            self._uses[expr] -= 1
            return held[expr]
        return expr


def _signs_joined(op: Operation, operands: list[Expr]) -> Expr:
    match op, operands:
        case ops.ADD, [left, Term(ops.NEG, (right,))]:
            return Term(ops.SUB, (left, right))
        case ops.ADD, [left, float() as number] if number < 0:
            return Term(ops.SUB, (left, -number))
        case ops.MUL, [-1.0, other]:
            return Term(ops.NEG, (other,))
        case ops.NOT, [Term(ops.NOT, (Var() | Term() | bool() as flag,))]:
            return flag
    return Term(op, tuple(operands))


def _terms(expr: Expr) -> int:
    return sum(map(_terms, expr.operands)) if isinstance(expr, Term) else 1
