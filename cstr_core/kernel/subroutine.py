"""A large part of many graphs, such as an integrator, which is traced and compiled only once."""

from array import array
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import count
from typing import Any

from cstr_core.kernel import fallback, machine_code
from cstr_core.kernel.arithmetic import with_shortcut
from cstr_core.kernel.formula import Formula
from cstr_core.kernel.graph import Graph, Routine, TraceError, tracing
from cstr_core.kernel.structure import Shape, Structure, assemble
from cstr_core.kernel.system import Vector


def call(function: Callable[..., Sequence[float]], *arguments: Any) -> list[float]:
    """In a shortcut: `function(*arguments)`, which must have no branch on a number."""
    graph, given = tracing.get(), Structure(arguments)
    assert graph is not None
    routine = _traced(function, given.shape)
    node = graph.add("subroutine", *given.numbers, detail=routine)
    items: list[Any] = [graph.add("item", node, detail=n) for n in range(len(routine.results))]
    return items


def compiled(function: Callable[..., Vector], fixed: Hashable, *vectors: Vector) -> Vector:
    """`function(fixed, *vectors)` as machine code, whether Python calls it or a trace does.

    It must have no branch on a number. Python takes over where a value is not finite.
    """
    if tracing.get():
        whole, shortcut = partial(compiled, function, fixed), partial(call, function, fixed)
        return with_shortcut(whole, shortcut, 0, *([*vector] for vector in vectors))
    if not machine_code.is_available():
        return _written_out(function, fixed, *map(len, vectors))(*vectors)
    if code := _ready(function, fixed, *map(len, vectors)):
        numbers = array("d")
        for vector in vectors:
            numbers.fromlist([*vector])
        if row := code.once(numbers):
            return row
    return function(fixed, *vectors)


@lru_cache(maxsize=64)
def _written_out(
    function: Callable[..., Vector], fixed: Hashable, *sizes: int
) -> Callable[..., Vector]:
    """As generated Python, which is several times faster, unless it has loops or calls."""
    examples = [[0.0] * size for size in sizes]
    with suppress(TraceError):
        nodes = _traced(function, Structure((fixed, *examples)).shape).graph.nodes
        if not any(node.op in ("repeat", "subroutine") for node in nodes):
            return Formula(function, fixed, *examples).run
    return partial(function, fixed)


@lru_cache(maxsize=64)
def _ready(
    function: Callable[..., Vector], fixed: Hashable, *sizes: int
) -> machine_code.MachineCode | None:
    try:
        routine = _traced(function, Structure((fixed, *([0.0] * size for size in sizes))).shape)
    except TraceError as error:
        fallback.report(function.__qualname__, str(error))
        return None
    return machine_code.code_of(routine)


@lru_cache(maxsize=64)
def _traced(function: Callable[..., Sequence[float]], arguments: Shape) -> Routine:
    graph, places = Graph(for_machine=True), count()
    given = assemble(arguments, lambda: graph.add("input", detail=next(places)))
    with graph.traced():
        return Routine(graph, [*function(*given)])
