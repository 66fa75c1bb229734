"""IEC 61131-3: the block as a program organisation unit, and such units as Structured Text."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import ClassVar, Literal, NamedTuple

from cstr_hil.export.printing import ARITHMETIC, Printer, representable, wrapped
from cstr_hil.export.statements import Expr, Function, Op, Role, Var

Section = Literal["VAR_INPUT", "VAR_OUTPUT", "VAR CONSTANT", "VAR", "VAR_TEMP"]
_SECTIONS: dict[Section, tuple[Role, ...]] = {
    "VAR_INPUT": ("input", "gain"),
    "VAR_OUTPUT": ("output",),
    "VAR CONSTANT": ("constant",),
    "VAR": ("state",),
    "VAR_TEMP": ("temporary", "counter"),
}
_NAMES = {"log": "LN", "pow": "EXPT"}
_FLAT = 20.0  # from here on tanh is 1 to the last digit


class Declaration(NamedTuple):
    """One variable of a unit."""

    name: str
    type: str
    initial: str = ""
    about: str = ""
    address: str = ""


class Unit(NamedTuple):
    """A program organisation unit. Only a function `returns` a type."""

    kind: Literal["FUNCTION", "FUNCTION_BLOCK", "PROGRAM"]
    name: str
    about: Sequence[str]
    sections: Sequence[tuple[Section, Sequence[Declaration]]]
    body: Sequence[str]
    returns: str = ""


class StructuredText(Printer):
    """A printer that keeps to the standard's own functions."""

    operators: ClassVar = ARITHMETIC | {"eq": "=", "ne": "<>", "and_": "AND", "or_": "OR"}
    negation = "NOT "

    @property
    def real(self) -> str:
        return "REAL" if self.is_single else "LREAL"

    def constant(self, value: float | bool) -> str:
        if isinstance(value, bool):
            return str(value).upper()
        digits, _, exponent = repr(representable(value, self.is_single)).partition("e")
        digits += ".0" * ("." not in digits)
        return f"{digits}E{int(exponent)}" if exponent else digits

    def call(self, op: str, operands: Sequence[Expr]) -> str:
        if (other := _in_standard_functions(op, operands)) is not None:
            return f"({self.text(other)})"
        if op == "where":
            condition, then, otherwise = operands
            op, operands = "sel", [condition, otherwise, then]
        # With no variable to go by, a compiler might take a bare number for a REAL.
        numbers = {"sel": operands[1:], "limit": operands}.get(op, operands[:1])
        is_bare = all(isinstance(number, float) for number in numbers)
        texts = [f"{self.real}#" * (is_bare and o in numbers) + self.text(o) for o in operands]
        return f"{_NAMES.get(op, op.upper())}({', '.join(texts)})"

    def assignment(self, target: str, value: str) -> str:
        return f"{target} := {value};"

    def comment(self, text: str) -> str:
        return f"(* {text} *)"

    def branch(self, condition: str) -> tuple[str, str, str]:
        return f"IF {condition} THEN", "ELSE", "END_IF;"

    def loop(self, condition: str, counter: str, most: int) -> tuple[str, str, str]:
        return f"FOR {counter} := 1 TO {most} DO", f"IF {condition} THEN EXIT; END_IF;", "END_FOR;"

    def unit_of(self, function: Function) -> Unit:
        sections = [
            (section, [*map(self._declaration, function.with_role(*roles))])
            for section, roles in _SECTIONS.items()
        ]
        body = [*self.lines(function.body, 1)]
        return Unit("FUNCTION_BLOCK", function.name, function.about, sections, body)

    def _declaration(self, variable: Var) -> Declaration:
        kind = "INT" if variable.role == "counter" else "BOOL" if variable.is_flag else self.real
        has_initial = variable.initial or variable.role in ("constant", "gain")
        initial = self.constant(variable.initial) if has_initial else ""
        return Declaration(variable.name, kind, initial, variable.about)

    def source(self, unit: Unit) -> list[str]:
        lines = [*self.heading(unit.about), f"{unit.kind} {unit.name}"]
        lines[-1] += f" : {unit.returns}" if unit.returns else ""
        for section, declarations in unit.sections:
            if declarations:
                lines += [f"    {section}", *self._declared(declarations), "    END_VAR"]
        return [*lines, "", *unit.body, f"END_{unit.kind}", ""]

    def _declared(self, declarations: Sequence[Declaration]) -> Iterator[str]:
        plain: dict[str, list[str]] = {}
        for name, kind, initial, about, address in declarations:
            if initial or about or address:
                line = f"{name}{f' AT {address}' * bool(address)} : {kind}"
                line += f" := {initial};" if initial else ";"
                yield f"        {line} {self.comment(about) * bool(about)}".rstrip()
            else:
                plain.setdefault(kind, []).append(name)
        for kind, names in plain.items():
            # The type stays on the line of the last name.
            for line in wrapped(f"{', '.join(names)}~:~{kind};", 2):
                yield line.replace("~", " ")


def _in_standard_functions(op: str, operands: Sequence[Expr]) -> Expr | None:
    """For what the standard lacks, or leaves to each vendor: a negative number's power."""
    x, y = operands[0], operands[-1]
    if op == "expm1":
        return Op("sub", (Op("exp", (x,)), 1.0))
    if op == "tanh":
        grown = Op("exp", (Op("mul", (2.0, Op("limit", (-_FLAT, x, _FLAT)))),))
        return Op("sub", (1.0, Op("truediv", (2.0, Op("add", (grown, 1.0))))))
    if op == "copysign":
        size: Expr = abs(x) if isinstance(x, float) else Op("abs", (x,))
        negative: Expr = -size if isinstance(size, float) else Op("neg", (size,))
        return Op("where", (Op("lt", (y, 0.0)), negative, size))
    if op == "pow" and isinstance(y, float) and y.is_integer() and 0 < abs(y) <= 32:
        product = reduce(lambda so_far, _: Op("mul", (so_far, x)), range(int(abs(y)) - 1), x)
        return product if y > 0 else Op("truediv", (1.0, product))
    return None
