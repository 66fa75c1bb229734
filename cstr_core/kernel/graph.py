"""The expression graph: arithmetic that has been traced, one operation a node, in its own order.

Code is traced by calling it with nodes in place of floats. Nothing is reordered or simplified, so
every form that is made from a graph gives the same bits.
"""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

# Those of the C library. Python raises where C gives infinity or NaN.
FUNCTIONS = ("exp", "expm1", "log", "sqrt", "sin", "cos", "tanh", "pow", "fmod", "remainder")
_FLAGS = frozenset({"lt", "le", "eq", "ne", "and_", "or_", "not_"})
EVALUATE: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in (*_FLAGS, "add", "sub", "mul", "truediv", "neg", "abs")},
    **{op: getattr(math, op) for op in (*FUNCTIONS, "copysign")},
    "where": lambda condition, then, otherwise: then if condition else otherwise,
}
MAX_NODES = 150_000

tracing: ContextVar["Graph | None"] = ContextVar("tracing", default=None)


class TraceError(BaseException):
    """Code that cannot be traced. A handler of a method's own failures must not catch it."""


def _forward(op: str) -> Callable[["Node", Any], Any]:
    return lambda node, other: node.graph.apply(op, node, other)


def _reflected(op: str) -> Callable[["Node", Any], Any]:
    return lambda node, other: node.graph.apply(op, other, node)


class Node:
    """A number or a flag in a graph. Its `operands` are nodes and constants.

    `value` is what it was in the example that is being traced, or None if there is no example.
    """

    __slots__ = ("detail", "graph", "is_flag", "number", "op", "operands", "value")

    def __init__(self, graph: "Graph", op: str, operands: tuple[Any, ...], is_flag: bool) -> None:
        self.graph, self.op, self.operands, self.is_flag = graph, op, operands, is_flag
        self.number = graph.size
        self.value: Any = None
        self.detail: Any = None

    __add__, __radd__ = _forward("add"), _reflected("add")
    __sub__, __rsub__ = _forward("sub"), _reflected("sub")
    __mul__, __rmul__ = _forward("mul"), _reflected("mul")
    __truediv__, __rtruediv__ = _forward("truediv"), _reflected("truediv")
    __lt__, __gt__ = _forward("lt"), _reflected("lt")
    __le__, __ge__ = _forward("le"), _reflected("le")
    __eq__, __ne__ = _forward("eq"), _forward("ne")
    __and__, __rand__ = _forward("and_"), _reflected("and_")
    __or__, __ror__ = _forward("or_"), _reflected("or_")

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __bool__(self) -> bool:
        return self.graph.decide(self if self.is_flag else self != 0.0)

    def __float__(self) -> float:
        raise TraceError("a traced value has no digits; use cstr_core.kernel.arithmetic")


class Graph:
    """A list of nodes, each after its operands.

    A graph `for_machine` may hold guards, loops and buffers. Its code gives up where a guard fails,
    and leaves that step to Python. Any other graph may call Python, and holds for every input.
    One that `is_exported` has no Python behind it, so there a guard that fails is a fault.
    """

    def __init__(self, for_machine: bool, is_exported: bool = False) -> None:
        self.for_machine, self.is_exported = for_machine, is_exported
        self.nodes: list[Node] = []
        self.size = 0
        self._known: dict[tuple[Any, ...], Node] = {}
        self.decide: Callable[[Node], bool] = self._as_in_the_example  # answers Python's `if`

    def _as_in_the_example(self, flag: Node) -> bool:
        """A branch goes as it went in the example, and the graph holds only if it does."""
        if flag.value is None:
            raise TraceError("a branch on a traced value; use `where`")
        self.require(flag if flag.value else self.apply("not_", flag))
        return bool(flag.value)

    @contextmanager
    def traced(self) -> Iterator[None]:
        token = tracing.set(self)
        try:
            yield
        finally:
            tracing.reset(token)

    @contextmanager
    def inner(self) -> Iterator[list[Node]]:
        """The nodes of a loop's body. Later nodes cannot share them, since it may never run."""
        outer = self.nodes, self._known
        self.nodes, self._known = [], dict(self._known)
        yield self.nodes
        self.nodes, self._known = outer

    def add(self, op: str, *operands: Any, detail: Any = None, is_flag: bool = False) -> Node:
        if self.size >= MAX_NODES:
            raise TraceError("too many operations")
        node = Node(self, op, operands, is_flag)
        node.detail = detail
        self.size += 1
        self.nodes.append(node)
        return node

    def apply(self, op: str, *operands: Any) -> Node:
        """The node of a pure operation. Asking twice gives the same node."""
        operands = tuple(map(as_operand, operands))
        key = (op, *[o.number if type(o) is Node else repr(o) for o in operands])
        node = self._known.get(key)
        if node is None:
            is_flag = op in _FLAGS or (op == "where" and is_flag_operand(operands[1]))
            node = self._known[key] = self.add(op, *operands, is_flag=is_flag)
            values = [o.value if type(o) is Node else o for o in operands]
            if None not in values:
                try:
                    node.value = EVALUATE[op](*values)
                except (ArithmeticError, ValueError):
                    raise TraceError("the example has a fault") from None
        return node

    def require(self, flag: Node | bool) -> None:
        key = ("require", flag.number if type(flag) is Node else flag)
        if flag is not True and key not in self._known:
            self._known[key] = self.add("require", flag)


@dataclass(eq=False)
class Routine:
    """A graph that others call. `code` is for whoever compiles it."""

    graph: Graph
    results: list[Any]
    code: Any = None


def as_operand(value: Any) -> Any:
    """A graph knows only floats and flags, so an integer or a member of an IntEnum is a float."""
    return float(value) if isinstance(value, int) and type(value) is not bool else value


def is_flag_operand(operand: object) -> bool:
    return operand.is_flag if type(operand) is Node else type(operand) is bool
