"""One definition of a step, run as generated Python or traced into a larger graph."""

from array import array
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from cstr_core.kernel import machine_code
from cstr_core.kernel.graph import Node, Target
from cstr_core.kernel.python_form import PythonSource, define
from cstr_core.kernel.structure import NUMBER, Shape, Structure, Traceable, children, paths_in
from cstr_core.kernel.trace import trace

# From here on, a call of machine code saves more than it costs.
_NODES_FOR_MACHINE_CODE = 1500


class Formula(Traceable):
    """`definition(gains, *arguments)`, for arguments of the same shape as the `examples`.

    The definition is plain arithmetic with no branch on a number. The floats in `gains` are inputs
    of its graph, so other gains compile nothing again.
    """

    def __init__(self, definition: Callable[..., Any], gains: object, *examples: object) -> None:
        self.definition, self.gains = definition, gains
        given = Structure(gains)
        bind = _compiled(definition, given.shape, Structure(examples).shape)
        self.run = bind(*given.numbers)  # type: ignore[method-assign]

    def run(self, *arguments: Any) -> Any:
        """Only a traced stand-in gets here. Any other has its compiled function in this place."""
        return self.definition(self.gains, *arguments)


@lru_cache(maxsize=128)
def _compiled(definition: Callable[..., Any], gains: Shape, arguments: Shape) -> Callable[..., Any]:
    """A function that takes the gains' numbers, and gives the step for those."""
    paths = [f"g{n}" for n in range(sum(part is NUMBER for part, _ in paths_in(gains, "")))]
    gain_names, names = paths.copy(), [f"a{n}" for n in range(len(children(arguments)))]
    vectors: dict[tuple[int, ...], str] = {}
    for shape, name in zip(children(arguments), names, strict=True):
        for part, path in paths_in(shape, name):
            if part is NUMBER:
                paths.append(path)
            elif part[0] in ("list", "tuple") and set(children(part)) == {NUMBER}:
                vectors[tuple(range(len(paths), len(paths) + len(children(part))))] = path
    shapes = gains, *children(arguments)
    graph = trace(definition, shapes, Target.PYTHON)
    source = PythonSource(graph, paths, vectors)
    lines = [*source.lines, f"return {source.result}"]
    if graph.size >= _NODES_FOR_MACHINE_CODE and machine_code.is_available():
        graph, row = trace(definition, shapes, Target.MACHINE), list[Node]()
        unpacked = source.text_from_row(graph.results, row)
        source.names |= {"machine": machine_code.MachineCode(graph, row, {}).once, "array": array}
        numbers = f"array('d', [{', '.join(paths)}])"
        lines[:0] = [f"if row := machine({numbers}):", f"    return {unpacked}"]
    step = "\n        ".join([f"def step({', '.join(names)}):", *lines])
    text = f"def compiled({', '.join(gain_names)}):\n    {step}\n    return step"
    return define(text, source.names)
