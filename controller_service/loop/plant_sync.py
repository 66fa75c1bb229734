"""Follows the plant's clock, and sets the outputs up again after every kind of absence."""

from typing import NamedTuple

from controller_service.loop.config import LoopConfig
from controller_service.loop.modes import WAITING, Modes
from controller_service.loop.outputs import Outputs
from controller_service.loop.positions import Positions
from controller_service.loop.sample import LinkState, Mode
from controller_service.loop.saved_state import with_nan, without_nan
from controller_service.loop.station import ManualStation
from controller_service.method import State
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.tags.table import Interlock

_WATCHDOG = Interlock.WATCHDOG
_UP, _WRITES_FAIL, _HALTED = LinkState.UP, LinkState.WRITES_FAIL, LinkState.HALTED


class Resync(NamedTuple):
    """What has happened, when the outputs cannot simply go on from the last scan."""

    is_first: bool = False
    was_reset: bool = False
    was_away: bool = False
    was_blip: bool = False  # the link lost a single scan, which no watchdog can have noticed
    was_outage: bool = False  # the actuators were moved, or the gap outlasted the grace time
    were_moved: bool = False  # the actuators, by a watchdog or by someone else

    @property
    def is_afresh(self) -> bool:
        return self.is_first or self.was_reset


class PlantSync(Traceable):
    """The block's hold on the plant's clock and actuators.

    `is_lost` from when the plant is out of sight until it next answers.
    """

    traced = ("time", "link", "is_lost", "_modes", "_positions", "_outputs", "_stall")

    def __init__(
        self,
        config: LoopConfig,
        modes: Modes,
        positions: Positions,
        outputs: Outputs,
        station: ManualStation,
    ) -> None:
        self._modes, self._positions = modes, positions
        self._outputs, self._station = outputs, station
        self._names = list(config.model.input_index)
        self._grace = config.grace
        self._blip = 2.5 * config.settings.sample_time
        # A scan that stalls this long has been away as surely as one that lost its link.
        self._stall = max(config.grace, self._blip)
        self._resume = config.settings.fail_safe.resume
        self.time = 0.0
        self.link: int = LinkState.UP
        self.is_lost = False
        self._before_refusal: Vector = positions.values

    def lose(self, link: int) -> None:
        self.is_lost, self.link = True, link
        self._positions.lose()

    def follow(
        self, time: float, applied: Vector | None, link: int, interlock: int, is_after_gap: bool
    ) -> tuple[float, Resync | None]:
        """Take the plant's answer. Gives the process seconds that have passed."""
        before, last_link, self.link = self._positions.values, self.link, link
        self._positions.take(applied)
        is_restart = self.is_lost and last_link == _UP
        # A PLC that starts again may have set its outputs, as a watchdog would.
        self.is_lost |= last_link == _HALTED
        dt, self.time = time - self.time, time
        is_first, watchdog = self._modes.phase is WAITING, interlock == _WATCHDOG
        goes_on = self._outputs.are_known and not (is_first or watchdog or self.is_lost)
        if goes_on and not (link or is_after_gap) and 0 <= dt <= self._stall:
            return dt, None
        was_lost, self.is_lost = self.is_lost and not is_first, False
        if is_first:
            return 0.0, Resync(is_first=True, was_outage=watchdog, were_moved=watchdog)
        if link == _WRITES_FAIL:
            # Measured from the last write that was taken, a slow watchdog move adds up.
            before = self._before_refusal = self._before_refusal if last_link == link else before
        by_hand = self._modes.target is Mode.MANUAL
        was_away = was_lost or is_after_gap or (by_hand and dt > self._stall)
        # After a restart, only Manual knows where the actuators should be: Auto's state is older.
        can_tell = (was_away or link == _WRITES_FAIL) and (by_hand or not is_restart)
        expected = before, self._outputs.shown, self._station.values
        were_moved = watchdog or (can_tell and self._positions.have_left(*expected))
        was_long = (was_lost and not 0 <= dt <= self._grace) or (is_after_gap and dt > self._stall)
        is_blind = was_away and dt > self._blip and not self._positions.are_good
        if goes_on and dt >= 0 and not (were_moved or was_long or is_blind):
            return dt, None  # all stands where it should, and the measurements are fresh
        return max(dt, 0.0), Resync(
            was_reset=dt < 0,
            was_away=was_away,
            was_blip=last_link == LinkState.DOWN and 0 <= dt <= self._blip and not watchdog,
            was_outage=were_moved or was_long,
            were_moved=were_moved,
        )

    def take_up(self, resync: Resync, is_ordered: bool) -> str | None:
        """Start the outputs from where the actuators stand. Gives a line for the log, if any.

        If the mode `is_ordered` for this very start, there is no operator to wait for.
        """
        modes, positions, outputs = self._modes, self._positions, self._outputs
        station, by_hand = self._station, modes.target is Mode.MANUAL
        before = station.values
        if resync.is_afresh and not (resync.was_outage or resync.was_away):
            station.insist()
        is_unsure = resync.was_outage or not positions.are_good
        if is_unsure or not (by_hand and outputs.are_known):
            station.forget()
        station.take_up()
        if by_hand and not station.is_complete:
            outputs.forget()
        elif positions.are_good:
            outputs.jump(positions.values)
        elif by_hand or not resync.was_blip:
            outputs.forget()
        if (
            resync.was_outage
            and not (self._resume or is_ordered)
            and modes.target is not Mode.FAIL_SAFE
        ):
            modes.fail()
            return "the plant was without control; with fail_safe.resume = false, set the mode"
        if by_hand and resync.were_moved and station.values != before and station.is_complete:
            pairs = zip(self._names, station.values, strict=True)
            where = ", ".join(f"{name} = {value:g}" for name, value in pairs)
            return f"Manual takes up from where the actuators stand: {where}"
        return None

    def save(self) -> State:
        return {
            "time": self.time,
            "interrupted": self.is_lost,
            "link": int(self.link),
            "before_refusal": without_nan(self._before_refusal),
        }

    def restore(self, saved: State) -> None:
        self.time, self.is_lost = saved["time"], saved["interrupted"]
        self.link = saved["link"]
        self._before_refusal = with_nan(saved.get("before_refusal") or saved["applied"])
