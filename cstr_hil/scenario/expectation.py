"""One entry of [[expect]]."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cstr_core.formats.durations import Duration, PositiveDuration
from cstr_core.formats.settings import Settings
from cstr_core.model.file import Description

OutputIndex = Literal[
    "iae", "itse", "overshoot", "settling_time", "final_error", "peak_deviation", "recovery_time"
]
InputIndex = Literal["total_variation", "saturated_time"]
MAX_STEPS = 50
_OWN_KEYS = {
    "tag": {"low", "high", "tolerance", "reach_within", "index"},
    "alarm": {"comes"},
    "trip": set(),
    "never": set(),
    "always": set(),
    "when": {"then", "within", "for", "once"},
    "in_order": set(),
}


class Expectation(Settings):
    """What a run has to do: with a `tag`, an `alarm`, the `trip`, or a rule of conditions."""

    name: Annotated[Description, Field(min_length=1, max_length=100)]
    """Shown with the verdict."""
    start: Duration = Field(0.0, alias="from")
    """When the judged period begins."""
    to: Duration | None = None
    """When the judged period ends. Default: the scenario's `until`."""
    tag: str | None = None
    """The tag that has to stay in the band, such as `state.cb`."""
    low: float | None = None
    """The bottom of the band, or the least that an `index` may be."""
    high: float | None = None
    """The top of the band, or the most that an `index` may be."""
    tolerance: float | None = Field(None, gt=0)
    """In place of `low` and `high`: the band is this far either side of the setpoint."""
    reach_within: PositiveDuration | None = None
    """The tag only has to enter the band, by this long after `from`."""
    index: Literal[OutputIndex, InputIndex] | None = None
    """Bound this performance index instead of the tag's value. The last two need an `mv.*` tag,
    and the others a `state.*` tag."""
    alarm: str | None = None
    """An alarm of the built-in controller, such as `cb.high`."""
    comes: bool = True
    """`true` if that alarm must become active, and `false` if it must not."""
    trip: bool | None = None
    """`true` if the plant must trip, and `false` if it must not."""
    never: str | None = None
    """A condition that must be false at every sample."""
    always: str | None = None
    """A condition that must be true at every sample."""
    when: str | None = None
    """A condition. Each time that it becomes true, `then` must follow."""
    then: str | None = None
    """The condition that must follow `when`."""
    within: Duration = 0.0
    """How long `then` may take to come. Default: it is true in the same sample."""
    hold: Duration = Field(0.0, alias="for")
    """How long `then` must stay true, from when it comes."""
    once: bool = False
    """Judge only the first time that `when` becomes true."""
    in_order: list[str] | None = Field(None, min_length=2, max_length=MAX_STEPS)
    """Conditions, of which each must become true after the one before."""
    only: Literal["offline", "external"] | None = None
    """Judge it only with the built-in controller, or only with `--external`."""

    @property
    def conditions(self) -> dict[str, str]:
        """A rule's conditions, by their keys. Any other expectation has none."""
        texts = {"never": self.never, "always": self.always, "when": self.when, "then": self.then}
        texts |= {f"in_order[{n}]": text for n, text in enumerate(self.in_order or (), 1)}
        return {key: text for key, text in texts.items() if text is not None}

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        given = {"for" if key == "hold" else key for key in self.model_fields_set}
        if len(subjects := given & _OWN_KEYS.keys()) != 1:
            raise ValueError(f"give one of {', '.join(_OWN_KEYS)}, to say what is judged")
        if self.when is not None and self.then is None:
            raise ValueError("`when` needs `then`, the condition that must follow it")
        for subject, keys in _OWN_KEYS.items():
            if subject not in subjects and given & keys:
                raise ValueError(f"{min(given & keys)} goes with {subject}")
        if self.to is not None and self.to < self.start:
            raise ValueError("`to` is before `from`")
        if self.tag is not None:
            self._check_band()
        return self

    def _check_band(self) -> None:
        has_ends = self.low is not None or self.high is not None
        if has_ends == (self.tolerance is not None):
            raise ValueError("give low, high or both, or else tolerance")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        if self.index and (self.tolerance or self.reach_within):
            raise ValueError("an index takes low and high only; remove tolerance and reach_within")
