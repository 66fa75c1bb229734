"""Blocks that are wired by name, and stepped in the order in which their signals flow.

A block's ports are the fields of its records of inputs and outputs. Where it has `PORT_back` as
well as `PORT`, that is wired the other way by itself, and brings the answer of the last scan.
"""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, Protocol, get_args, get_type_hints

from controller_service.blocks.records import restored, stored, tag_readers
from controller_service.blocks.signals import Signal, Tick
from controller_service.method import State
from cstr_core.errors import UserError, require_known


class Block(Protocol):
    """A record of settings. Both methods give a record of state and one of outputs."""

    def start(self) -> tuple[Any, Any]: ...

    def step(self, state: Any, inputs: Any, /) -> tuple[Any, Any]:
        """The first field of `inputs` is the Tick. It must change nothing that it is given."""


States = dict[str, tuple[Any, Any]]  # each block's state and outputs, by its name


class _Wired(NamedTuple):
    """A block, its type of inputs, and the block and port that feed each of those."""

    block: Block
    inputs: Any
    sources: dict[str, tuple[str, str]]


class Strategy(NamedTuple):
    """Wired blocks by name, in the order in which they run."""

    blocks: dict[str, _Wired]

    def start(self) -> States:
        return {name: wired.block.start() for name, wired in self.blocks.items()}

    def step(self, states: States, tick: Tick, given: Mapping[str, Signal]) -> States:
        """One scan. `given` has the signals from outside, such as `pv.level`."""
        states = dict(states)
        for name, (block, inputs, sources) in self.blocks.items():
            ports = {
                port: getattr(states[source][1], field) if source else given[field]
                for port, (source, field) in sources.items()
            }
            states[name] = block.step(states[name][0], inputs(tick, **ports))
        return states

    def values(self, states: States) -> dict[str, Any]:
        """What the blocks show, by the names of their tags: `NAME.sp`, `NAME.out` and so on."""
        return {
            f"{name}.{tag}": read(record)
            for name, records in states.items()
            for record in records
            for tag, read in tag_readers(record.__class__).items()
        }

    def save(self, states: States) -> State:
        return {name: [stored(type(r), r) for r in records] for name, records in states.items()}

    def restore(self, saved: State) -> States:
        return {
            name: (restored(type(state), saved[name][0]), restored(type(outputs), saved[name][1]))
            for name, (state, outputs) in self.start().items()
        }


def wired(
    blocks: Mapping[str, Block], wires: Mapping[str, str], given: Collection[str]
) -> Strategy:
    """`wires` gives each input, `NAME.PORT`, its source: an output, or one of the `given` signals.

    Raises UserError for an unknown or open port, a wire of the wrong type or an algebraic loop.
    """
    found = {name: _Wired(b, get_type_hints(b.step)["inputs"], {}) for name, b in blocks.items()}
    inputs = _ports({name: entry.inputs for name, entry in found.items()})
    outputs = _ports({name: type(block.start()[1]) for name, block in blocks.items()})
    outputs |= dict.fromkeys(given, Signal)
    require_known("wires", "input", wires, inputs)
    require_known("wires", "signal", wires.values(), outputs)
    order = TopologicalSorter[str](dict.fromkeys(blocks, ()))
    for target, source in wires.items():
        if outputs[source] is not inputs[target]:
            raise UserError(f"{target} cannot take {source}, which is another type of signal")
        name, port = target.split(".")
        feeder, field = ("", source) if source in given else source.split(".")
        found[name].sources[port] = feeder, field
        order.add(name, *[feeder] * bool(feeder))
        if f"{target}_back" in outputs and f"{source}_back" in inputs:
            if f"{field}_back" in found[feeder].sources:
                raise UserError(f"{source} feeds two blocks, and {feeder} can track only one")
            found[feeder].sources[f"{field}_back"] = name, f"{port}_back"
    for name, (_, kind, sources) in found.items():
        if open_ports := set(kind._fields[1:]) - {*kind._field_defaults, *sources}:
            raise UserError(f"nothing is wired to {name}.{min(open_ports)}")
    try:
        return Strategy({name: found[name] for name in order.static_order()})
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise UserError(f"algebraic loop: {circle}; each needs the output before it") from None


def _ports(records: Mapping[str, Any]) -> dict[str, Any]:
    """The type of each port. An optional port has the same type as a required one."""
    return {
        f"{name}.{port}": hint if isinstance(hint, type) else get_args(hint)[0]
        for name, record in records.items()
        for port, hint in get_type_hints(record).items()
    }
