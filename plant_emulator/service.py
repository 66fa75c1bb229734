"""The live plant: any number of reactors on one clock."""

import asyncio
from collections.abc import Sequence
from operator import attrgetter

import structlog

from cstr_core.runtime.idle_time import IdleTime
from cstr_core.tags.device import Device
from plant_emulator.live_loop import HEARTBEAT_PERIOD, WORK_SLICE, LiveLoop
from plant_emulator.process import Prepared
from plant_emulator.reactor import Reactor
from plant_emulator.ticker import Clock, Ticker

log = structlog.get_logger()

# In wall seconds.
_STALL_WORTH_LOGGING = 1.0
_LONGEST_ROUND = 0.02  # of all the loops, however many are behind

_NEXT_DEADLINE = attrgetter("next_deadline")


class PlantService:
    """The plant's service, which runs reactors in real time and shows each as a device.

    `sample_seconds` is the controller's sample time, if that is a multiple of the reactors' step.
    In lockstep a write moves that far, and the watchdog's default time-out allows for it.
    `ready` holds while `run` is running, and `healthy` until it fails.
    """

    def __init__(
        self,
        reactors: Sequence[Reactor],
        speed: float,
        lockstep: bool = False,
        wait_for_write: bool = False,
        *,
        sample_seconds: float = 0.0,
        clock: Clock | None = None,
    ) -> None:
        for reactor in reactors:
            if isinstance(reactor.process, Prepared):
                reactor.process.prepare()
        self._clock = clock or Ticker()
        self.idle_time = IdleTime()
        self.loops = [
            LiveLoop(
                reactor,
                self._clock,
                speed,
                max(sample_seconds, reactor.step_seconds),
                lockstep,
                wait_for_write,
                self.idle_time,
            )
            for reactor in reactors
        ]
        self.devices: list[Device] = [loop.device for loop in self.loops]
        self.ready = False
        self.healthy = True

    async def run(self) -> None:
        """Keep time until cancelled."""
        try:
            for loop in self.loops:
                loop.start()
            self.ready = True
            await self._keep_time()
        except Exception:
            self.healthy = False
            raise
        finally:
            self.ready = False
            for loop in self.loops:
                loop.stop()
            self._clock.close()

    async def _keep_time(self) -> None:
        clock, loops = self._clock, self.loops
        budget = min(WORK_SLICE, _LONGEST_ROUND / len(loops))
        woke = clock.now()
        while True:
            next_step = min(map(_NEXT_DEADLINE, loops))
            await clock.sleep_until(min(next_step, woke + HEARTBEAT_PERIOD))
            before, woke = woke, clock.now()
            if woke - before > _STALL_WORTH_LOGGING:
                seconds, cause = round(woke - before, 2), "this machine was frozen or busy"
                log.warning("the plant was stalled", seconds=seconds, cause=cause)
            yield_at = woke + WORK_SLICE
            for loop in loops:
                now = clock.now()
                if now >= yield_at:
                    await asyncio.sleep(0)
                    now = clock.now()
                    yield_at = now + WORK_SLICE
                loop.attend(now, budget)
