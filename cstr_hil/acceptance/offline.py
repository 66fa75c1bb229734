"""Runs a scenario's test on our own controller, with no clock."""

from collections.abc import Callable

from controller_service.loop.block import LoopBlock
from cstr_core.runtime.clock import monotonic
from cstr_hil.acceptance.columns import Log, needed_tags
from cstr_hil.acceptance.result import Result
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.simulation import run_loop, samples_until
from plant_emulator.reactor import Reactor


def run_offline(scenario: Scenario, progress: Callable[[float], None]) -> Result:
    names, reactor = needed_tags(scenario, is_external=False), scenario.reactor()
    log, index = Log(names), reactor.tags.index
    needs_ours = not set(names) <= index.keys()

    def watch(reactor: Reactor, block: LoopBlock) -> None:
        plant, ours = reactor.values(), block.values() if needs_ours else []
        log.add(lambda name: plant[index[name]] if name in index else ours[block.tags.index[name]])

    began = monotonic()
    run = run_loop(scenario, reactor, samples_until(scenario), progress, watch=watch)
    trouble = run.notes[-1] if run.diverged else ""
    unfired = [*reactor.unfired_events(run.until).values()]
    return Result(scenario, 1, log.columns(), trouble, run.fired, unfired, monotonic() - began)
