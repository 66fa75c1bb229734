"""Nested data, taken apart into its numbers and its shape.

The numbers become the inputs of a graph. The shape is all the rest: lengths, keys, indices, modes
and functions. Data of one shape can share compiled code, whatever its numbers are.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType
from typing import Any, ClassVar, NamedTuple

from cstr_core.kernel.graph import Kind, Node

Shape = tuple[Any, ...]
NUMBER: Shape = ("number",)
BUFFER: Shape = ("buffer",)
_PLAIN = frozenset({int, bool, str, type(None)})
_FIRST_CHILD = {"list": 1, "tuple": 1, "record": 2, "table": 2, "object": 2}


class Traceable:
    """An object that a traced step may use. Its stand-in has only the attributes in `traced`.

    A step that needs any other is left to Python.
    """

    traced: ClassVar[tuple[str, ...]] = ()


class Attribute(NamedTuple):
    """An attribute of one of the objects, and which of the numbers are in it."""

    owner: int
    name: str
    shape: Shape
    start: int
    stop: int


class Structure:
    """The `shape` of some data, and the `numbers`, `buffers` and `objects` in it, in order."""

    def __init__(self, data: object) -> None:
        self.numbers: list[Any] = []
        self.buffers: list[Any] = []
        self.objects: list[Traceable] = []
        self._places: dict[int, int] = {}
        (self.shape,) = self._shapes_of([data])

    def _shapes_of(self, items: Iterable[Any]) -> list[Shape]:
        shapes = []
        for item in items:
            kind = type(item)
            if kind is float:
                self.numbers.append(item)
                shapes.append(NUMBER)
            elif kind in _PLAIN:
                shapes.append(("fixed", item))
            elif kind is list or kind is tuple:
                shapes.append(("list" if kind is list else "tuple", *self._shapes_of(item)))
            else:
                shapes.append(self._rarer_shape_of(item))
        return shapes

    def _rarer_shape_of(self, item: Any) -> Shape:
        if isinstance(item, tuple):
            return ("record", type(item), *self._shapes_of(item))
        if isinstance(item, int):  # a member of an enum
            return ("fixed", item)
        if isinstance(item, Traceable):
            return self._object(item)
        if isinstance(item, dict):
            return ("table", tuple(item), *self._shapes_of(item.values()))
        if isinstance(item, array | TracedBuffer):
            self.buffers.append(item)
            return BUFFER
        if type(item) is Node and item.is_flag:
            return ("fixed", bool(item))  # which guards it
        if isinstance(item, float | Node):
            self.numbers.append(item if type(item) is Node else float(item))
            return NUMBER
        return ("fixed", _Code(item) if _is_plain_lambda(item) else item)

    def _object(self, item: Traceable) -> Shape:
        if id(item) in self._places:
            return ("seen", self._places[id(item)])
        self._places[id(item)] = len(self.objects)
        self.objects.append(item)
        return ("object", type(item), *self._shapes_of([getattr(item, n) for n in item.traced]))


def _is_plain_lambda(item: object) -> bool:
    return type(item) is FunctionType and item.__name__ == "<lambda>" and not item.__closure__


class _Code:
    """A lambda, which counts as the same each time that its line is run."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function.__code__)

    def __eq__(self, other: object) -> bool:
        return type(other) is _Code and other.function.__code__ is self.function.__code__


class TracedBuffer:
    """The stand-in for an array of floats. It leaves the example's array as it is."""

    def __init__(self, graph: Any, number: int, example: "array[float]") -> None:
        self._graph, self._number, self._example = graph, number, example
        self._stored: dict[int, float] = {}

    def __getitem__(self, place: Node) -> Node:
        node: Node = self._graph.add(Kind.LOAD, place, detail=self._number)
        at = int(place.value)
        node.value = self._stored[at] if at in self._stored else self._example[at]
        return node

    def __setitem__(self, place: Node, value: Any) -> None:
        self._graph.add(Kind.STORE, place, value, detail=self._number)
        self._stored[int(place.value)] = value.value if type(value) is Node else value


def assemble(
    shape: Shape, number: Callable[[], Any], buffer: Callable[[], Any] | None = None
) -> Any:
    """Data of `shape`, with what `number` and `buffer` give in their places."""
    if shape is NUMBER:
        return number()
    objects: list[Traceable] = []

    def build(part: Shape) -> Any:
        match part:
            case ("number",):
                return number()
            case ("list", *entries):
                return [*map(build, entries)]
            case ("tuple", *entries):
                return tuple(map(build, entries))
            case ("fixed", item):
                return item.function if type(item) is _Code else item
            case ("record", kind, *fields):
                return kind._make(map(build, fields))
            case ("table", keys, *entries):
                return dict(zip(keys, map(build, entries), strict=True))
            case ("seen", place):
                return objects[place]
            case ("object", kind, *attributes):
                objects.append(made := object.__new__(kind))
                vars(made).update(zip(kind.traced, map(build, attributes), strict=True))
                return made
        return buffer and buffer()

    return build(shape)


def attributes_in(shape: Shape) -> list[Attribute]:
    """Those that hold numbers, and no further objects."""
    found: list[Attribute] = []
    numbers = objects = 0

    def walk(part: Shape) -> None:
        nonlocal numbers, objects
        numbers += part is NUMBER
        if part[0] != "object":
            for child in children(part):
                walk(child)
            return
        owner, objects = objects, objects + 1
        for name, child in zip(part[1].traced, children(part), strict=True):
            start, objects_before = numbers, objects
            walk(child)
            if numbers > start and objects == objects_before:
                found.append(Attribute(owner, name, child, start, numbers))

    walk(shape)
    return found


def children(shape: Shape) -> Shape:
    return shape[_FIRST_CHILD.get(shape[0], len(shape)) :]


def paths_in(shape: Shape, path: str) -> Iterator[tuple[Shape, str]]:
    """Plain data that is called `path`, and each part of it, with its Python expression."""
    yield shape, path
    for place, child in enumerate(children(shape)):
        key = shape[1][place] if shape[0] == "table" else place
        yield from paths_in(child, f"{path}[{key!r}]")
