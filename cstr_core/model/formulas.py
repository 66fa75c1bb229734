"""A model file's definitions, outputs and equations, as sympy expressions."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import sympy

from cstr_core.errors import UserError
from cstr_core.kernel.functions import root_of
from cstr_core.kernel.system import Expression
from cstr_core.model.equations import (
    Term,
    names_in,
    parse_condition,
    parse_definition,
    parse_equation,
    parse_relation,
)
from cstr_core.model.file import ModelFile

TIME = sympy.Symbol("_time", real=True)
_GIVEN = {"time": TIME, "pi": sympy.Float(float(sympy.pi))}


class OutputFormula(NamedTuple):
    """An output's `value`, and a `residual` that is zero where its own symbol has that value."""

    value: Expression
    residual: Expression


class Formulas(Mapping[str, Term]):
    """The formulas of one file. As a mapping, it has the names that the next one may use.

    An output is read when it is first used, so that outputs and definitions can use each other.
    """

    def __init__(self, file: ModelFile, symbols: Mapping[str, Expression]) -> None:
        self._file, self._symbols = file, symbols
        own = {*symbols, *file.definitions}
        self._terms = {name: Term(value) for name, value in _GIVEN.items() if name not in own}
        flags = {name for name, entry in file.inputs.items() if entry.type == "bool"}
        self._terms |= {
            name: Term(symbol, is_flag=name in flags)
            for name, symbol in symbols.items()
            if name not in file.outputs and name not in file.switches
        }
        self._outputs: dict[str, OutputFormula] = {}
        self._being_read: list[str] = []
        for name, text in file.definitions.items():
            self._require_earlier(name, text)
            self._terms[name] = parse_definition(f"definitions.{name}", text, self)
        self.equations = tuple(
            parse_equation(f"equations.{name}", file.equations[name], self).expression
            for name in file.states
        )
        for name in file.outputs:
            self.get(name)
        self.outputs = {name: self._outputs[name] for name in file.outputs}
        for name, switch in file.switches.items():
            is_on = parse_condition(f"switches.{name}.on", switch.on, self).expression
            self.outputs[name] = OutputFormula(is_on, is_on - symbols[name])

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._terms, *self._file.outputs]))

    def __len__(self) -> int:
        return len({*self._terms, *self._file.outputs})

    def __contains__(self, name: object) -> bool:
        return name in self._terms or name in self._file.outputs

    def __getitem__(self, name: str) -> Term:
        if name not in self._terms and name in self._file.outputs:
            if name in self._being_read:
                raise UserError(
                    f"{name} depends on itself; write an output that is a root as `left = right`"
                )
            self._being_read.append(name)
            self._terms[name] = self._read_output(name)
            self._being_read.pop()
        return self._terms[name]

    def _require_earlier(self, name: str, text: str) -> None:
        for used in names_in(text):
            if used in self._file.definitions and used not in self._terms:
                fault = "itself" if used == name else f"{used}, so move {used} above it"
                raise UserError(f"definitions.{name} uses {fault}")

    def _read_output(self, name: str) -> Term:
        entry, symbol, where = self._file.outputs[name], self._symbols[name], f"outputs.{name}"
        if self._file.outputs[name].is_root:
            self._terms[name] = Term(symbol)
            term = parse_relation(where, entry.equation, self)
            if not term.expression.has(symbol):
                raise UserError(
                    f"{where}: an equation with = is solved for {name}, so it must contain {name}"
                )
            value = root_of(term.expression, symbol, entry.low, entry.high)
            formula = OutputFormula(value, term.expression)
        else:
            term = parse_equation(where, entry.equation, self)
            formula = OutputFormula(term.expression, term.expression - symbol)
        used = {symbol.name for symbol in formula.value.free_symbols}
        if others := sorted(used & set(self._file.outputs)):
            raise UserError(f"{where} and outputs.{others[0]} depend on each other")
        if inputs := sorted(used & set(self._file.inputs)):
            raise UserError(
                f"{where} uses the input {inputs[0]}, but an output may depend only on "
                "states and parameters"
            )
        if not used & set(self._file.states):
            raise UserError(f"{where} uses no state; make it a parameter or a definition")
        self._outputs[name] = formula
        return term._replace(expression=formula.value)
