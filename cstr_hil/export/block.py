"""One scan of the exported block: the scenario's observer and law, with modes and limits.

The modes, limits and transfers are those of the control block, whose step is traced. It has no
grace time, so a fault gives the safe outputs at once.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import and_
from pathlib import PurePath
from typing import Any, NamedTuple

from controller_service.blocks.control.block import Control, ControlState
from controller_service.blocks.control.drive import ControlInputs, Drive, Memory
from controller_service.blocks.control.modes import Modes
from controller_service.blocks.control.outputs import Outputs, clamped
from controller_service.blocks.control.references import References
from controller_service.blocks.control.settings import Action, Limit
from controller_service.blocks.control.station import Station
from controller_service.blocks.signals import Mode, Observation, Signal, Tick
from controller_service.method import Estimate, Measurement, Signals, State
from controller_service.observers.model_based import with_estimates
from cstr_core.errors import UserError
from cstr_core.formats.durations import format_duration
from cstr_core.kernel.arithmetic import LARGEST, is_finite, limit, negated, where
from cstr_core.kernel.graph import MAX_NODES, TooLargeError, current_graph
from cstr_core.model.variables import Variable
from cstr_core.release import RELEASE
from cstr_core.tags.ranges import tolerated_range
from cstr_core.tags.table import Quality
from cstr_hil.export.interface import Interface
from cstr_hil.export.methods import ExportedMethod
from cstr_hil.export.statements import Function, Var
from cstr_hil.export.tracer import Tracer
from cstr_hil.scenario.scenario import Scenario

LONGEST_STEP = 3  # sample times


class Block(NamedTuple):
    """The function, and which of its variables are which."""

    function: Function
    io: Interface
    failed: Var  # set when an integration runs out of steps, if the function has any


def exported_block(scenario: Scenario) -> Block:
    if flags := [variable.name for variable in scenario.model.inputs if variable.is_flag]:
        raise UserError(
            f"{scenario.name} cannot be exported: {flags[0]} is an on/off input, and the block's "
            f"commands are all analog. Switch it in your own PLC program, and export a model in "
            f"which {flags[0]} is a parameter."
        )
    tracer, observer_size = Tracer(), MAX_NODES

    def one_scan() -> Interface:
        nonlocal observer_size
        scan = _Scan(tracer, scenario)
        scan.trace_observer()
        observer_size = current_graph().size
        scan.trace_law()
        return scan.io

    try:
        io = tracer.trace(one_scan)
    except TooLargeError:
        settings = scenario.file.controller
        is_the_laws = settings.law and observer_size < MAX_NODES / 2
        role, choice = ("law", settings.law) if is_the_laws else ("observer", settings.observer)
        raise UserError(
            f"{scenario.name} cannot be exported: one scan would have more than {MAX_NODES:,} "
            f"operations, most of them in the {role} {choice and choice.kind}. Choose another "
            f"{role}, or use a smaller model."
        ) from None
    name = f"loop_{PurePath(scenario.name).stem}"
    return Block(tracer.finish(name, _heading(scenario)), io, tracer.failed)


def _heading(scenario: Scenario) -> list[str]:
    config, file = scenario.loop_config, scenario.model.file
    methods = [f"the observer {config.settings.observer.kind}"]
    methods += [f"the law {kind}" for kind in config.law_kinds[:1]]
    return [
        f"{scenario.name}: {' and '.join(methods)}, exported by cstr-hil {RELEASE}.",
        f"Call it every {format_duration(scenario.sample_time)} of process time. It is no "
        "certified safety function: a plant needs its own trips.",
        "The gains are designed for the constants below. To change one of those, export it again.",
        "",
        f"The model is {file.name}. Its time unit, which gains use too, is {file.time_unit}.",
        *(f"{name} = {text}" for name, text in file.definitions.items()),
        *(f"{name}: {entry.equation}" for name, entry in file.outputs.items()),
        *(f"{name} is on while {entry.on}" for name, entry in file.switches.items()),
        *(f"d({name})/dt = {text}" for name, text in file.equations.items()),
    ]


def _all(flags: Iterable[Any]) -> Any:
    return reduce(and_, flags, True)


def _is_finite(values: Iterable[float]) -> Any:
    return sum(map(abs, values), 0.0) < LARGEST


def _is_a_reading(value: float, variable: Variable) -> Any:
    low, high = tolerated_range(*variable.range)
    return (low <= value) & (value <= high)


class _Scan:
    """The block's code, as it is traced."""

    def __init__(self, tracer: Tracer, scenario: Scenario) -> None:
        self.t, self.config = tracer, scenario.loop_config
        self.model = model = self.config.model
        self.io = Interface(tracer, self.config)
        kinds, laws = self.config.law_kinds[:1], self.config.laws[:1]
        self.laws = [ExportedMethod(tracer, "laws", *law) for law in zip(kinds, laws, strict=True)]
        kind = self.config.settings.observer.kind
        self.observer = ExportedMethod(tracer, "observers", kind, self.config.observer)
        self.called = self._flag("called", "It has been called before")
        self.fresh = self._flag("fresh", "No process time has passed since the first call")
        self.observing = self._flag("observing", "The observer has a state")
        self.running = self._flag("running", "The law has a state")
        self.starting = self._flag("starting", "The law starts in this call")
        self.dt = tracer.declare("passed", "state", 0.0, "Time in the model's unit")
        self.y = self._each("y", self.io.measured, "The last good measurement")
        self.u = self._each("u", model.inputs, "What the plant has had")
        self.request = self._each("request", model.inputs, "Before the limits")
        self.offset = self._each("offset", model.inputs, "What is left of a bumpless transfer")
        self.paced_for = tracer.declare("paced_for", "state", 0.0, "Time left of a transfer")
        self.clipped = self._each("clipped", model.inputs, "What the limits added")
        self.last_manual = self._each("last_manual", model.inputs, "")
        self.target = self._each("target", model.inputs, "Where Manual goes")
        controlled = [model.variables[name] for name in self.config.problem.outputs]
        self.reference = self._each("reference", controlled, "The setpoint after its ramp or lag")
        about = "The references are on their way from where Auto found the process"
        has_ramp = any(shape.on_return != shape for shape in self.config.shapes)
        self.returning = self._flag("returning", about) if has_ramp else None
        self.corrections: list[Var] = []

    def _flag(self, name: str, about: str) -> Var:
        return self.t.declare(name, "state", False, about)

    def _each(self, prefix: str, variables: Sequence[Variable], about: str) -> list[Var]:
        return [self.t.declare(f"{prefix}_{v.name}", "state", 0.0, about) for v in variables]

    def trace_observer(self) -> None:
        t, io = self.t, self.io
        self._begin()
        self._take_signals()
        with t.when(t.get(io.fault)):
            t.set(self.observing, False)
        with t.otherwise():
            self._observe()

    def trace_law(self) -> None:
        t, io = self.t, self.io
        if self.laws:
            with t.when(t.get(io.automatic)):
                self._automatic()
            with t.otherwise():
                self._manual()
        else:
            self._manual()
        t.set_each(self.last_manual, t.get_each(io.manual))

    def _begin(self) -> None:
        t, io = self.t, self.io
        with t.when(t.get(io.reset) | negated(t.get(self.called))):
            t.say("The first call")
            for flag in (self.called, self.fresh, self.observing, self.running):
                t.set(flag, flag in (self.called, self.fresh))
            t.set(self.dt, 0.0)
            self._forget_estimates()
            manual = zip(t.get_each(io.manual), t.get_each(io.safe), strict=True)
            t.set_each(self.target, [where(is_finite(v), v, safe) for v, safe in manual])
            t.set_each(self.last_manual, t.get_each(io.manual))
            t.set_each(
                io.mv, clamped(self._settings().limits, self._positions_or(t.get_each(self.target)))
            )
            self._clear([*self.offset, *self.clipped, self.paced_for])
        with t.otherwise():
            elapsed, longest = t.get(io.elapsed), LONGEST_STEP * self.config.settings.sample_time
            seconds = where(elapsed > 0, limit(elapsed, 0.0, longest), 0.0)
            t.set(self.dt, seconds / self.model.time_unit_seconds)
            t.set(self.fresh, t.get(self.fresh) & (t.get(self.dt) <= 0))

    def _take_signals(self) -> None:
        t, io = self.t, self.io
        t.say("A reading well outside its range is a bad signal too")
        readings = list(zip(t.get_each(io.pv), io.measured, strict=True))
        good = _all(_is_a_reading(*pair) for pair in readings) & _is_finite(
            t.get_each([io.elapsed, *io.sp])
        )
        t.set(io.fault, t.get(io.bad_signal) | negated(good))
        with t.when(negated(t.get(io.fault))):
            t.set_each(self.y, [limit(value, *variable.range) for value, variable in readings])
        t.set_each(self.u, self._positions_or(t.get_each(io.mv)))
        t.set(t.failed, False)

    def _positions_or(self, others: Sequence[float]) -> list[float]:
        t, io = self.t, self.io
        return [
            where(t.get(io.has_feedback) & _is_a_reading(at, v), limit(at, *v.range), other)
            for at, v, other in zip(t.get_each(io.applied), self.model.inputs, others, strict=True)
        ]

    def _parameters(self) -> list[float]:
        t, model = self.t, self.model
        measured = dict(zip(self.io.measured, self.y, strict=True))
        pairs = zip(model.parameters, self.io.parameters, strict=True)
        clock = [t.get(time) / model.time_unit_seconds for time in self.io.clock]
        return [*(t.get(measured.get(variable, constant)) for variable, constant in pairs), *clock]

    def _reading(self, place: int) -> float:
        """By its place among the model's measurements, where the switches have places too."""
        variable, kept = self.model.measured[place], self.io.measured
        return 0.0 if variable.is_flag else self.t.get(self.y[kept.index(variable)])

    def _measurement(self, dt: float) -> Measurement:
        y = [*map(self._reading, range(len(self.model.measured)))]
        return Measurement(dt, y, self.t.get_each(self.u), self._parameters())

    def _forget_estimates(self) -> None:
        self.t.set_each(self.io.estimates, [estimate.initial for estimate in self.io.estimates])

    def _observe(self) -> None:
        t, io, model = self.t, self.io, self.model
        with t.when(negated(t.get(self.observing))):
            t.say("The observer starts from its last estimate, and from what is measured")
            x = t.get_each(io.estimates[: len(model.states)])
            for name, (position, index) in model.sensors.items():
                is_stated = name in self.config.settings.initial_estimate
                x[index] = where(t.get(self.fresh) & is_stated, x[index], self._reading(position))
            self.observer.set_state(self.config.observer.start(x, self._measurement(0.0)))
        dt = where(t.get(self.observing), t.get(self.dt), 0.0)
        with t.when((t.get(self.dt) > 0) | negated(t.get(self.observing))):
            t.say(f"The observer's step: {self.config.settings.observer.kind}")
            given = self._measurement(dt)
            state, estimate = self.observer.stand_in().step(self.observer.get_state(), given)
            self.observer.set_state(state)
            self._keep(estimate, given.parameters)
            t.set(io.fault, t.get(t.failed) | negated(_is_finite(t.get_each(io.estimates))))
            t.set(self.observing, negated(t.get(io.fault)))
            with t.when(t.get(io.fault)):
                self._forget_estimates()

    def _keep(self, estimate: Estimate, p: Sequence[float]) -> None:
        model = self.model
        places = [model.parameter_index.get(extra.name) for extra in self.config.observer.extras]
        p = with_estimates(p, places, estimate.extras)
        outputs = model.outputs_at(estimate.x, self.t.get_each(self.u), p)
        observed = [*estimate.x, *outputs][: len(self.io.observables)]
        self.t.set_each(self.io.estimates, [*observed, *estimate.extras])
        if estimate.rates:
            about = "What the observer adds to the rate"
            names = (f"correction_{name}" for name in model.state_index)
            self.corrections = [self.t.declare(name, "state", 0.0, about) for name in names]
            self.t.set_each(self.corrections, estimate.rates)

    def _automatic(self) -> None:
        t = self.t
        t.set(self.starting, negated(t.get(self.running)))
        with t.when(negated(t.get(self.io.fault))):
            t.each_way(lambda: self._control(Mode.AUTO, Quality.GOOD))
        with t.when(t.get(self.io.fault)):
            t.say("Safe outputs, at once")
            t.each_way(lambda: self._control(Mode.AUTO, Quality.BAD))
            self._clear(self.io.diagnostics)

    def _manual(self) -> None:
        t = self.t
        t.say("Manual: each command stays where it is until its manual_* changes")
        for manual, last, target in zip(self.io.manual, self.last_manual, self.target, strict=True):
            value = t.get(manual)
            t.set(target, where((value != t.get(last)) & is_finite(value), value, t.get(target)))
        t.set_each(self.request, t.get_each(self.target))
        t.each_way(lambda: self._control(Mode.MANUAL, Quality.GOOD))

    def _control(self, mode: Mode, quality: Quality) -> None:
        """One step of the control block, on a record of state that is made of the variables."""
        t, io, config = self.t, self.io, self.config
        get, each = t.get, t.get_each
        setpoints = [
            limit(get(sp), shape.low, shape.high)
            for sp, shape in zip(io.sp, config.shapes, strict=True)
        ]
        returning = get(self.returning) if self.returning else False
        before = ControlState(
            Modes(mode),
            Station(each(self.request)),
            Drive(Memory({})),  # the law keeps its state in variables of its own
            References(setpoints, each(self.reference), (), each(io.sp_rate), returning),
            Outputs(each(io.mv), True, each(self.clipped), each(self.offset), get(self.paced_for)),
        )
        tick = Tick(0.0, get(self.dt), 0.0, has_begun=negated(get(self.fresh)))
        pv = Signal(self._controlled(), quality)
        inputs = ControlInputs(tick, pv, None, self._observation(), restart=get(self.starting))
        after, outputs = self._settings().step(before, inputs)
        if outputs.failure:
            t.set(io.fault, True)  # the step is then taken again, with a bad signal
            return
        t.set(self.running, after.drive.laws.state is not None)
        for (variable, new), (_, old) in zip(self._kept(after), self._kept(before), strict=True):
            if new is not old:
                t.set(variable, new)

    def _kept(self, state: ControlState) -> Iterator[tuple[Var, Any]]:
        """Each variable that holds a part of the record, with its value there."""
        values, _, clipped, offsets, paced_for = state.outputs
        yield from zip(self.offset, offsets or [0.0] * len(values), strict=True)
        yield from zip(self.clipped + self.io.mv, [*clipped, *values], strict=True)
        yield from zip(self.target, state.station.manual, strict=True)
        yield self.paced_for, paced_for
        if self.returning:
            yield self.returning, state.references.returning

    def _settings(self) -> Control:
        """With the model's unit as the only unit of time, and with the limits as constants."""
        t, io, settings = self.t, self.io, self.config.control
        rates = (
            old.rate and t.get(rate) for old, rate in zip(settings.limits, io.rate, strict=True)
        )
        return settings._replace(
            algorithm=self,
            limits=[
                *map(Limit, t.get_each(io.low), t.get_each(io.high), rates, t.get_each(io.safe))
            ],
            sample_time=settings.sample_time / settings.unit,
            transfer_time=settings.transfer_time / settings.unit,
            unit=1.0,
            grace=-1.0,
        )

    def _controlled(self) -> list[float]:
        sources = map(self.config.source_of, self.config.problem.outputs)
        return [
            self._reading(i) if is_measured else self.t.get(self.io.estimates[i])
            for is_measured, i in sources
        ]

    def _observation(self) -> Observation:
        t = self.t
        x = t.get_each(self.io.estimates[: len(self.model.states)])
        estimate = Estimate(x, (), t.get_each(self.corrections) or None)
        return Observation(estimate, self._parameters(), t.get_each(self.u))

    def act(self, state: State | None, signals: Signals, starting: bool, bumpless: bool) -> Action:
        """The law, as the control block's algorithm."""
        t, (law,), real = self.t, self.laws, self.config.laws[0]
        t.set_each(self.reference, signals.setpoints)
        signals.setpoints = t.get_each(self.reference)
        with t.when(starting):
            t.say("The law starts: in full at the very beginning, and else from where the plant is")
            with t.when(bumpless):
                law.set_state(real.start(signals, True))
            with t.otherwise():
                law.set_state(real.start(signals, False))
        t.say(f"The law's step: {self.config.law_kinds[0]}")
        state, (request, diagnostics) = law.stand_in().step(law.get_state(), signals)
        t.set_each(self.request + self.io.diagnostics, [*request, *diagnostics])
        law.set_state(state)
        if t.get(t.failed):
            raise FloatingPointError
        t.say("Limits, and the bumpless transfer into Auto")
        return {}, t.get_each(self.request), ()

    def _clear(self, variables: Sequence[Var]) -> None:
        self.t.set_each(variables, [0.0] * len(variables))
