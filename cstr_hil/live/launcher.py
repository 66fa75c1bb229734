"""`up`: the plant and the controller as two child processes that live and end together."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from cstr_core.errors import RunError, UserError
from cstr_core.runtime.clock import monotonic
from cstr_core.runtime.logs import service_log
from cstr_core.runtime.processes import process_context
from cstr_hil.live.options import LiveOptions
from cstr_hil.live.services import run_controller, run_plant
from cstr_hil.live.status import print_endpoints
from cstr_hil.live.stopping import StopRequest
from cstr_hil.scenario.scenario import Scenario

_Run = Callable[[Scenario, LiveOptions, Callable[[], None], bool, ctypes.c_bool], None]

_POLL = 0.05
_TIME_TO_STOP = 15.0  # for the last write, the last save and the recording


class _Child(NamedTuple):
    """A service's process, and the ways to and from it."""

    process: BaseProcess
    reports: Connection  # None once it is ready, or the error that ended it
    order: ctypes.c_bool  # to stop


@service_log("up")
def run_both(scenario: Scenario, options: LiveOptions) -> None:
    """Until a signal or the duration's end. Leaves no process behind, however it ends."""
    stop = StopRequest()
    endless = replace(options, duration=None)
    children: list[_Child] = []
    try:
        children.append(_start("plant", run_plant, scenario, endless))
        children.append(_start("controller", run_controller, scenario, endless))
        ready, end = 0, float("inf")
        while not stop and monotonic() < end:
            wait([child.reports for child in children], _POLL)
            was_ready, ready = ready, ready + sum(_hear(child, bool(stop)) for child in children)
            if was_ready < ready == len(children):
                print_endpoints(scenario, options, ["plant", "controller"])
                end = monotonic() + (end if options.duration is None else options.duration)
    finally:
        # The controller goes first, or it would retain a lost link as its last state.
        for child in reversed(children):
            _end(child)
    for child in children:
        while _hear(child, is_stopping=True):  # what went wrong in stopping
            pass


def _start(name: str, run: _Run, scenario: Scenario, options: LiveOptions) -> _Child:
    context = process_context()
    reports, theirs = context.Pipe(duplex=False)
    order = context.RawValue(ctypes.c_bool, False)
    arguments = (run, scenario, options, theirs, order)
    process = context.Process(target=_serve, args=arguments, name=name)
    process.start()
    theirs.close()
    return _Child(process, reports, order)


def _serve(
    run: _Run, scenario: Scenario, options: LiveOptions, reports: Connection, order: ctypes.c_bool
) -> None:
    def report(mistake: Exception | None = None) -> None:
        with suppress(OSError):
            reports.send(mistake)

    try:
        run(scenario, options, report, run is run_controller, order)
    except (UserError, RunError) as error:
        report(error)


def _hear(child: _Child, is_stopping: bool) -> bool:
    """True if the child has just said that it is ready. Raises if it has failed."""
    alive = child.process.is_alive()
    with suppress(EOFError, BrokenPipeError):
        if child.reports.poll():
            if mistake := child.reports.recv():
                raise mistake
            return True
    if not alive and not is_stopping:
        code = child.process.exitcode or 0
        how = f"by signal {-code}" if code < 0 else f"with status {code}"
        raise RunError(
            f"the {child.process.name} ended {how}, so everything was stopped. If the log above "
            "gives no cause, it may have been killed by another program or for lack of memory"
        )
    return False


def _end(child: _Child) -> None:
    process, child.order.value = child.process, True
    process.join(_TIME_TO_STOP)
    process.kill()
    process.join()
