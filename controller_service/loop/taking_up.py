"""Where the outputs start, at first and after every kind of absence: where the actuators stand."""

import math

from controller_service.blocks.control.block import ControlState
from controller_service.blocks.control.modes import FAILURE, after
from controller_service.blocks.control.outputs import clamped, jumped
from controller_service.blocks.control.station import Station, or_else
from controller_service.blocks.signals import Mode
from controller_service.loop.config import LoopConfig
from controller_service.loop.contact import Contact, Resync


def taken_up(
    config: LoopConfig, state: ControlState, contact: Contact, resync: Resync, is_ordered: bool
) -> tuple[ControlState, str | None]:
    """Also gives a line for the log, if there is something to say.

    If the mode `is_ordered` for this very start, there is no operator to wait for.
    """
    settings, (modes, station, drive, references, outputs) = config.control, state
    by_hand, are_read = modes.mode is Mode.MANUAL, not any(contact.applied_qualities)
    is_afresh, before = resync.is_first or resync.was_reset, station.manual
    drive = (drive.stopped() if is_afresh or resync.was_outage else drive)._replace(transfer=True)

    if is_afresh and not (resync.was_outage or resync.was_away):
        # Every value that there is counts as the operator's latest word.
        station = Station(before, [i for i, value in enumerate(before) if not math.isnan(value)])
    if resync.was_outage or not (are_read and by_hand and outputs.known):
        station = station.forgotten()
    # An output that has no value gets its actuator's position, if the limits allow that.
    read = contact.positions
    each = zip(read, clamped(settings.limits, read), config.screen.tolerances, strict=True)
    usable = [inside if abs(inside - at) <= slack else math.nan for at, inside, slack in each]
    station = Station(or_else(station.manual, usable), station.unsent)

    if are_read and (station.is_complete or not by_hand):
        outputs = jumped(settings, read)
    elif by_hand or not resync.was_blip:
        outputs = outputs._replace(known=False)

    notice, must_wait = None, not (settings.resume or is_ordered or modes.mode is Mode.FAIL_SAFE)
    if resync.was_outage and must_wait:
        modes = after(settings, modes, FAILURE, 0.0)
        notice = (
            "the plant was without control for a time, and fail_safe.resume is false, "
            "so the loop waits in Fail-safe; set the mode when the plant is ready"
        )
    elif by_hand and resync.were_moved and station.manual != before and station.is_complete:
        pairs = zip(config.model.input_index, station.manual, strict=True)
        where = ", ".join(f"{name} = {value:g}" for name, value in pairs)
        notice = f"the actuators were moved, so Manual goes on from their positions: {where}"
    return ControlState(modes, station, drive, references, outputs), notice
