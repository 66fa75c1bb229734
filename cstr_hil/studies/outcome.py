"""The answer that `simulate` begins with: whether the loop settled, and its worst figures."""

import math
from collections.abc import Iterator, Sequence

from cstr_core.formats.durations import format_duration
from cstr_hil.studies.comparison import Entry, is_quiet_start, peak_text
from cstr_hil.studies.report import Headline, sentence
from cstr_hil.studies.responses import Response, responses

_ADVICE = "Use --report to see what led to it, and `cstr-hil design` for the loop's margins."
_RESTLESS = "Under noise or a continuous disturbance it may never settle, so judge it by its IAE."


def outcome_of(entry: Entry) -> Headline:
    _, scenario, run = entry
    end, config = format_duration(run["time"][-1]), scenario.loop_config
    if entry.mishap:
        return Headline("bad", sentence(entry.mishap), [_ADVICE])
    if not config.laws:
        return Headline("plain", f"The plant ran in open loop for {end}, with no trip.")
    found = {name: responses(scenario, run, name) for name in config.problem.outputs}
    if not any(found.values()):
        return Headline("doubtful", "The run is too short to measure. Give a later --until.")
    details = [
        text
        for name, windows in found.items()
        for text in _worst(name, scenario.model.variables[name].unit, windows)
    ]
    if late := unsettled_at_the_end(entry):
        plant = scenario.file.plant
        if plant.disturbances or any(sensor.noise for sensor in plant.sensors.values()):
            details.append(_RESTLESS)
        return Headline("doubtful", f"The run ended at {end} before {late} had settled.", details)
    if any(math.isinf(one.settling) for windows in found.values() for one in windows):
        text = f"The loop is settled at the end ({end}), but did not settle between all events."
        return Headline("doubtful", text, details)
    return Headline(
        "good", f"The loop is settled at its setpoint when the run ends at {end}.", details
    )


def unsettled_at_the_end(entry: Entry) -> str:
    """The names of the controlled variables whose last window did not settle."""
    _, scenario, run = entry
    last = {n: responses(scenario, run, n)[-1:] for n in scenario.loop_config.problem.outputs}
    return " and ".join(n for n, found in last.items() if found and math.isinf(found[0].settling))


def _worst(name: str, unit: str, windows: Sequence[Response]) -> Iterator[str]:
    steps = [one for one in windows if one.is_step]
    others = [one for one in windows if not (one.is_step or is_quiet_start(one))]
    for group, kind, peak, verb in (
        (steps, "step", "overshoots by", "settle"),
        (others, "upset", "deviates by", "recover"),
    ):
        if not group:
            continue
        kind += " or ramp" * (kind == "upset" and any(" ramp " in one.cause for one in group))
        when = f"At worst over {len(group)} {kind.replace(' or ', 's and ')}s"
        if len(group) == 1:
            at = group[0].start
            when = f"After the {kind} at {format_duration(at)}" if at else "After the start"
        largest = max(group, key=lambda one: abs(one.overshoot or one.peak_deviation or 0.0))
        slowest = max(group, key=lambda one: (one.settling, one.length))
        if math.isinf(slowest.settling):
            then = f"does not {verb} in {format_duration(slowest.length)}"
        elif slowest.settling:
            then = f"{verb}s in {format_duration(slowest.settling)}"
        else:
            then = "stays in its band"
        yield f"{when}, {name} {peak} {peak_text(largest, unit)} and {then}."
