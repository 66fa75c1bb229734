"""A large part of many graphs, such as an integrator, which is traced and compiled only once."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

from cstr_core.kernel.graph import Graph, Routine, tracing
from cstr_core.kernel.structure import Shape, Structure, assemble


def call(function: Callable[..., Sequence[float]], *arguments: Any) -> list[float]:
    """In a shortcut: `function(*arguments)`, which must have no branch on a number."""
    graph, given = tracing.get(), Structure(arguments)
    assert graph is not None
    routine = _traced(function, given.shape)
    node = graph.add("subroutine", *given.numbers, detail=routine)
    items: list[Any] = [graph.add("item", node, detail=n) for n in range(len(routine.results))]
    return items


@lru_cache(maxsize=64)
def _traced(function: Callable[..., Sequence[float]], arguments: Shape) -> Routine:
    graph, places = Graph(for_machine=True), count()
    given = assemble(arguments, lambda: graph.add("input", detail=next(places)))
    with graph.traced():
        return Routine(graph, [*function(*given)])
