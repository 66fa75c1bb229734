"""Works out every alarm's condition on each scan."""

from collections.abc import Sequence

from controller_service.loop.alarm_conditions import VariableConditions
from controller_service.loop.alarms import LOOP_ALARMS, Alarms
from controller_service.loop.config import LoopConfig
from controller_service.loop.estimator import Estimator
from controller_service.loop.following import FollowingCheck
from controller_service.loop.measurements import Measurements
from controller_service.loop.modes import Modes
from controller_service.loop.response import ResponseCheck
from controller_service.loop.sample import LinkState, Mode, Sample
from controller_service.method import State
from cstr_core.formats.durations import format_duration
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.table import Interlock, Quality

_MODEL_ALARM, _FOLLOWING_ALARM = map(list(LOOP_ALARMS).index, ("model", "not_following"))
_SETTLING_SAMPLES = 100  # an observer that starts from a guess needs time to find the process


class Annunciator(Traceable):
    """One loop's alarms, with the conditions that raise them."""

    traced = (
        *("alarms", "conditions", "response", "_modes", "_estimator", "_is_shadow", "_settled_at"),
        *("following",),
    )

    def __init__(
        self, config: LoopConfig, modes: Modes, measurements: Measurements, estimator: Estimator
    ) -> None:
        self.alarms = Alarms(config.alarm_rules)
        self.conditions = VariableConditions(config, self.alarms, measurements, estimator)
        self.response, self.following = ResponseCheck(config), FollowingCheck(config)
        self._modes, self._estimator = modes, estimator
        self._is_shadow = config.settings.link.shadow
        self._settling_time = _SETTLING_SAMPLES * config.settings.sample_time
        self._settled_at = 0.0

    def begin(self, time: float) -> None:
        """The observer starts from its initial estimate."""
        self._settled_at = time + self._settling_time

    def update(
        self,
        sample: Sample,
        references: Sequence[float],
        *,
        trusted: bool,
        placed: bool,
        moved: bool,
        failed: bool,
    ) -> list[str]:
        """Gives lines for the log, about the alarms whose text does not say what they found.

        The flags say that the measurements can be `trusted`, that the outputs are `placed` by good
        feedback, that someone else has `moved` the actuators, and that a calculation has `failed`.
        """
        modes, conditions = self._modes, self.conditions
        # The link's alarm speaks for all the signals behind it.
        is_down, is_safe = sample.link == LinkState.DOWN, modes.actual is Mode.FAIL_SAFE
        can_compare = trusted and self._estimator.quality is Quality.GOOD
        is_settled = sample.time >= self._settled_at
        doubted = conditions.doubted_states() if can_compare and is_settled else None
        was_doubted = self.alarms.is_active(_MODEL_ALARM)
        was_stuck = self.alarms.is_active(_FOLLOWING_ALARM)
        loop_alarms = {
            "link": bool(sample.link),
            "overrun": bool(sample.overrun),
            "fail_safe": modes.has_failed,
            "calculation": failed,
            "trip": None if is_down else sample.interlock == Interlock.TRIP,
            "not_written": is_safe and (bool(sample.link) or self._is_shadow),
            "position": None if is_down else not placed,
            "moved": moved,
            "model": None if doubted is None else bool(doubted),
            "frozen": self.response.is_frozen,
            "not_following": self.following.is_failing,
        }
        is_regulating = modes.target is Mode.AUTO and not is_safe
        self.alarms.update(
            [
                *map(loop_alarms.__getitem__, LOOP_ALARMS),
                *conditions.signals(are_excused=trusted or is_down),
                *conditions.limits(references if is_regulating else None),
            ],
            sample.elapsed,
        )
        found = {}
        if doubted and self.alarms.is_active(_MODEL_ALARM) and not was_doubted:
            found["model"] = conditions.describe(doubted[0])
        if self.following.is_failing and not was_stuck:
            found["not_following"] = self.following.describe()
        return [f"alarm.{name} at {format_duration(sample.time)}: {found[name]}" for name in found]

    def save(self) -> State:
        return {
            "alarms": self.alarms.save(),
            "settled_at": self._settled_at,
            **self.response.save(),
            **self.following.save(),
        }

    def restore(self, saved: State) -> None:
        self.alarms.restore(saved["alarms"])
        self._settled_at = saved["settled_at"]
        self.response.restore(saved)
        self.following.restore(saved)
