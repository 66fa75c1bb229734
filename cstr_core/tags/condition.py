"""Conditions on tags, such as `mv.steam > 0 and not pv.agitator_running`."""

from collections.abc import Iterable

import sympy

from cstr_core.kernel.compiling import compile_function, traceable
from cstr_core.kernel.structure import Constant
from cstr_core.kernel.system import Vector
from cstr_core.model.equations import Term, parse_condition
from cstr_core.tags.table import Tag, TagType


class Condition(Constant):
    """A condition on some of the `known` tags. Raises UserError, which begins with `where`."""

    def __init__(self, where: str, text: str, known: Iterable[Tag]) -> None:
        names = {
            tag.name: Term(sympy.Symbol(tag.name, real=True), is_flag=tag.type is TagType.FLAG)
            for tag in known
        }
        expression = parse_condition(where, text, names).expression
        symbols = sorted(expression.free_symbols, key=str)
        self.text, self.tags = text, [symbol.name for symbol in symbols]
        self._value = traceable(compile_function([expression], symbols))

    def holds(self, values: Vector) -> bool:
        """`values` are those of `tags`, in that order. It can be traced."""
        return self._value(values)[0] > 0.0
