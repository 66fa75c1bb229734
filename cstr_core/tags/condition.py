"""Conditions on tags, such as `mv.steam > 0 and not pv.agitator_running`."""

from collections.abc import Iterable

import sympy

from cstr_core.errors import UserError, quoted
from cstr_core.kernel.structure import Constant
from cstr_core.kernel.system import Vector
from cstr_core.kernel.unfailing import unfailing
from cstr_core.model.equations import Term, parse_tag_condition
from cstr_core.tags.table import Tag, TagType


class Condition(Constant):
    """A condition on some of the `known` tags. Raises UserError, which begins with `where`.

    It is true, false or undecided. It is undecided where its answer depends on a NaN, or on
    arithmetic that fails, and then neither it nor its negation holds.

    The methods take the values of `tags`, in that order. They never raise, and can be traced.
    """

    def __init__(self, where: str, text: str, known: Iterable[Tag]) -> None:
        names = {
            tag.name: Term(
                sympy.Symbol(tag.name, real=True),
                is_flag=tag.type is TagType.FLAG,
                choices=tag.choices,
            )
            for tag in known
        }
        expression = parse_tag_condition(where, text, names).expression
        symbols = sorted(expression.free_symbols, key=str)
        if not symbols:
            raise UserError(
                f"{where} = {quoted(text, 80)}: it has the same answer whatever the tags are; "
                "check the names in it"
            )
        self.text, self.tags = text, [symbol.name for symbol in symbols]
        self._value = unfailing(expression, symbols)

    def holds(self, values: Vector) -> bool:
        return self._value(values) > 0.0

    def is_decided(self, values: Vector) -> bool:
        return self._value(values) >= 0.0
