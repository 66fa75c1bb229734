"""The small language that every exported form is printed from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cstr_core.kernel.operations import Term

Role = Literal["input", "gain", "output", "constant", "state", "temporary", "counter"]


@dataclass(eq=False)
class Var:
    """A variable. It is a flag if its `initial` value is one."""

    name: str
    role: Role
    initial: float | bool = 0.0
    about: str = ""

    @property
    def is_flag(self) -> bool:
        return isinstance(self.initial, bool)


Expr = Var | Term | float | bool


class Assign(NamedTuple):
    """target := value."""

    target: Var
    value: Expr


class If(NamedTuple):
    """A branch."""

    condition: Expr
    then: list["Statement"]
    otherwise: list["Statement"]


class Loop(NamedTuple):
    """Runs its body while the condition holds, but never more than `most` times."""

    condition: Expr
    body: list["Statement"]
    counter: Var
    most: int


class Comment(NamedTuple):
    """Our own words on what follows."""

    text: str


Statement = Assign | If | Loop | Comment


class Function(NamedTuple):
    """A function block. `about` has the lines of its heading."""

    name: str
    about: list[str]
    variables: list[Var]
    body: list[Statement]

    def with_role(self, *roles: Role) -> list[Var]:
        return [variable for variable in self.variables if variable.role in roles]


def variables_in(expr: Expr) -> Iterator[Var]:
    """As often as each occurs."""
    if isinstance(expr, Var):
        yield expr
    elif isinstance(expr, Term):
        for operand in expr.operands:
            yield from variables_in(operand)


def walk(body: Sequence[Statement]) -> Iterator[Statement]:
    for statement in body:
        yield statement
        if isinstance(statement, If):
            yield from walk(statement.then + statement.otherwise)
        elif isinstance(statement, Loop):
            yield from walk(statement.body)


def reads(body: Sequence[Statement]) -> Iterator[Var]:
    for statement in walk(body):
        if isinstance(statement, Assign):
            yield from variables_in(statement.value)
        elif not isinstance(statement, Comment):
            yield from variables_in(statement.condition)


def writes(body: Sequence[Statement]) -> Iterator[Var]:
    return (statement.target for statement in walk(body) if isinstance(statement, Assign))
