"""The one way to make a graph: call a function with stand-ins for its arguments."""

from collections.abc import Callable, Sequence
from typing import Any

from cstr_core.kernel.graph import Graph, Target, tracing
from cstr_core.kernel.structure import Shape, assemble


def trace(function: Callable[..., Any], arguments: Sequence[Shape], target: Target) -> Graph:
    """The graph of `function`, for arguments of these shapes. Their numbers are its inputs."""
    graph = Graph(getattr(function, "__qualname__", "function"), target)
    stand_ins = assemble(("list", *arguments), graph.input)
    token = tracing.set(graph)
    try:
        graph.results = function(*stand_ins)
    finally:
        tracing.reset(token)
    return graph
