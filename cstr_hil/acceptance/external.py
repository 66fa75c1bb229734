"""Runs scenarios' tests in real time, on the plant alone, for somebody else's PLC."""

import asyncio
import math
from array import array
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cstr_core.errors import UserError
from cstr_core.formats.durations import format_duration
from cstr_core.runtime.clock import monotonic
from cstr_core.runtime.logs import service_log
from cstr_core.runtime.memory import settle_memory
from cstr_core.runtime.realtime import sharpen_timers
from cstr_core.tags.device import Changes
from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_core.tags.table import Refusal, WriteRefusedError
from cstr_hil.acceptance.columns import Log, expectations, needed_tags
from cstr_hil.acceptance.verdicts import Result, Timing
from cstr_hil.live.options import LiveOptions
from cstr_hil.live.servers import serving
from cstr_hil.live.services import run_event_loop
from cstr_hil.live.stopping import StopRequest
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.simulation import samples_until
from plant_emulator.live_loop import LiveLoop
from plant_emulator.reactor import Reactor
from plant_emulator.service import PlantService

# In wall seconds.
HOLD = 1.0  # at time 0, so that a PLC sees the reset before the clock runs
_POLL = 0.05


class Patience(NamedTuple):
    """Wall seconds for a PLC's first write, and for any later one."""

    wait: float
    silence: float


def require_one_plant(scenarios: Sequence[Scenario]) -> None:
    def face(scenario: Scenario) -> object:
        file = scenario.file
        return [*scenario.reactor().tags], file.loops, file.access, file.opcua, file.modbus

    for scenario in scenarios:
        samples_until(scenario)
        if face(scenario) != face(scenarios[0]):
            raise UserError(
                f"{scenario.name} and {scenarios[0].name} differ in their tags, loops or servers, "
                "and a PLC stays connected from one to the next; test them in two commands"
            )


@service_log("plant")
def run_external(
    scenarios: Sequence[Scenario],
    options: LiveOptions,
    patience: Patience,
    on_ready: Callable[[], None],
    progress: Callable[[int, float], None],
) -> list[Result]:
    """`progress` gets the scenario's place and the share done. Ctrl-C raises KeyboardInterrupt."""
    stop, first = StopRequest(), scenarios[0]
    results: list[Result] = []
    sharpen_timers()

    async def serve() -> None:
        reactors = [first.reactor(loop) for loop in range(1, first.file.loops + 1)]
        service = PlantService(reactors, first.file.speed)
        runs = [_Run(first, loop, patience.silence) for loop in service.loops]
        async with serving("plant", service, first, options, idle_time=service.idle_time):
            settle_memory()
            clock = asyncio.create_task(service.run())

            async def tick() -> None:
                await asyncio.sleep(_POLL)
                if stop:
                    raise _StoppedError
                if clock.done():
                    clock.result()

            try:
                on_ready()
                wait = patience.wait
                for place, scenario in enumerate(scenarios):
                    if place:
                        runs = [_Run(scenario, loop, patience.silence) for loop in service.loops]
                    began = monotonic()
                    await _play(runs, wait, tick, partial(progress, place))
                    results.extend(run.result(monotonic() - began) for run in runs)
                    wait = runs[0].silence
            finally:
                clock.cancel()
                await asyncio.gather(clock, return_exceptions=True)

    try:
        run_event_loop(serve())
    except _StoppedError:
        raise KeyboardInterrupt from None
    return results


class _StoppedError(Exception):
    """The user has asked to stop."""


class _Run:
    """The witness of one loop in one scenario. It begins held at time 0."""

    def __init__(self, scenario: Scenario, loop: LiveLoop, silence: float) -> None:
        self._scenario, self._loop = scenario, loop
        self._reactor = reactor = scenario.reactor(loop.device.loop)
        self.silence = max(silence, 3 * scenario.sample_time / scenario.file.speed)
        self._log = Log(needed_tags(scenario, is_external=True))
        self._written: dict[str, float] = {}
        self._quiet_since = dict.fromkeys(reactor.mv_index, 0.0)
        self._intervals = array("d")
        self._trouble, self.is_over = "", False
        reactor.paused, loop.witness = True, self
        loop.load(reactor, scenario.file.speed, max(scenario.sample_time, scenario.step))

    @property
    def is_driven(self) -> bool:
        return len(self._written) == len(self._quiet_since)

    @property
    def share_done(self) -> float:
        return 1.0 if self.is_over else self._reactor.time / self._scenario.until

    def admit(self, changes: Changes, now: float) -> None:
        if others := changes.keys() - self._quiet_since.keys():
            reason = f"{min(others)} cannot be written during a test; only mv.* can"
            raise WriteRefusedError(Refusal.WRONG_STATE, reason)
        # The first input stands for the cycle, since a PLC may write each in its own request.
        timed = next(iter(self._quiet_since))
        if timed in changes and timed in self._written and not self._reactor.paused:
            self._intervals.append(now - max(self._written[timed], self._quiet_since[timed]))
        self._written |= dict.fromkeys(changes, now)

    def stepped(self, reactor: Reactor) -> None:
        if self.is_over:
            return
        if reactor.diverged:
            self._trouble = f"the model diverged at {format_duration(reactor.time)}"
        else:
            values, index = reactor.values(), reactor.tags.index
            self._log.add(lambda name: values[index[name]])
        self.is_over = reactor.diverged or reactor.time + TIME_TOLERANCE >= self._scenario.until

    def begin(self, waited: float) -> None:
        if self.is_driven:
            self.stepped(self._reactor)
            self._quiet_since = dict.fromkeys(self._quiet_since, monotonic())
            self._loop.pause(False)
        else:
            missing = next(tag for tag in self._quiet_since if tag not in self._written)
            self._trouble = (
                f"no PLC wrote {missing} within {format_duration(waited)}; check its address and "
                "port, or raise --wait"
            )
            self.is_over = True

    def attend(self, now: float, stalled: bool) -> None:
        """Neither a pause nor a stall of our own counts as the PLC's silence."""
        for tag, since in self._quiet_since.items():
            if self.is_over or self._reactor.paused or stalled:
                self._quiet_since[tag] = now
            elif now - max(since, self._written[tag]) > self.silence:
                at, silence = format_duration(self._reactor.time), format_duration(self.silence)
                self._trouble = (
                    f"the PLC stopped: by {at} it had not written {tag} for {silence}; write it "
                    "in every cycle, or raise --silence"
                )
                self.is_over = True
        if self.is_over and not self._reactor.paused:
            self._loop.pause(True)

    def result(self, seconds: float) -> Result:
        times = np.array(self._intervals or [math.nan])
        timing = Timing(len(self._intervals), times.mean(), times.std(), times.max())
        entries = expectations(self._scenario, is_external=True)
        loop, columns = self._reactor.loop, self._log.columns()
        return Result(self._scenario, loop, entries, columns, self._trouble, timing, seconds)


async def _play(
    runs: Sequence[_Run],
    wait: float,
    tick: Callable[[], Awaitable[None]],
    progress: Callable[[float], None],
) -> None:
    give_up = monotonic() + wait
    while not all(run.is_driven for run in runs) and monotonic() < give_up:
        await tick()
    go = monotonic() + HOLD * any(run.is_driven for run in runs)
    while monotonic() < go:
        await tick()
    for run in runs:
        run.begin(wait)
    now = monotonic()
    while not all(run.is_over for run in runs):
        progress(min(run.share_done for run in runs))
        await tick()
        before, now = now, monotonic()
        for run in runs:
            run.attend(now, stalled=now - before > HOLD)
