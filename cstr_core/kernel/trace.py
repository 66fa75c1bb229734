"""The one way to make a graph: call a function with stand-ins for its arguments."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from cstr_core.kernel.graph import Graph, Kind, Node, Target, TraceError, tracing
from cstr_core.kernel.structure import Shape, Structure, TracedBuffer, assemble


def trace(
    function: Callable[..., Any],
    arguments: Sequence[Shape],
    target: Target,
    example: Structure | None = None,
) -> Graph:
    """The graph of `function`, for arguments of these shapes. Their numbers are its inputs.

    With an `example` of the arguments, the function may branch on a number and use buffers. Each
    branch then goes as it does in the example, and becomes a guard.
    """
    graph, buffers = Graph(getattr(function, "__qualname__", "function"), target), count()

    def number() -> Node:
        node = graph.add(Kind.INPUT, detail=len(graph.inputs))
        node.value = example.numbers[node.detail] if example else None
        graph.inputs.append(node)
        return node

    def buffer() -> TracedBuffer:
        if not example:
            raise TraceError("an array can be traced only with an example")
        return TracedBuffer(graph, place := next(buffers), example.buffers[place])

    stand_ins = assemble(("list", *arguments), number, buffer)
    token = tracing.set(graph)
    try:
        graph.results = function(*stand_ins)
    finally:
        tracing.reset(token)
    return graph
