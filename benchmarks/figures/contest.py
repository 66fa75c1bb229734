"""Every law on the papers' cases, each tuned with the same effort."""

import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

from benchmarks.step import recorded_steps
from controller_service.registry import law_kinds
from cstr_hil import UserError, load_scenario
from cstr_hil.studies.tuning import tune
from docs.tools.blocks import table

EFFORT, MAX_MOVE = 60, 0.02
CASES = {
    "series-2dof": ["controller.sample_time=15 s"],
    "isothermal-2dof": [],
    "exothermic-sitsmc": [],
    "jacketed-mvpid": [],
    "vdv-seom-disturbed": [],
}


def step_time(scenario):
    """In microseconds of processor time, as a live scan runs the law."""
    law = scenario.loop_config.laws[0]
    calls = [call for call in recorded_steps(scenario) if call[0].__self__ is law]
    rounds = []
    for _ in range(3):
        began = time.process_time()
        for step, state, given in calls:
            step(state, given)
        rounds.append(time.process_time() - began)
    return 1e6 * min(rounds) / len(calls)


def better_start(case, kind):
    """The scenario's own gains for that law, if it has any, or else the defaults."""
    given = load_scenario(case, [*CASES[case], f"controller.law.kind={kind}"])
    fresh = given.with_controller(law={"kind": kind})
    if not given.file.controller.law.tuning:
        return fresh
    firsts = [tune(start, 1, MAX_MOVE, lambda _: None).before for start in (given, fresh)]
    return min(firsts, key=lambda first: (first.failures, first.error)).scenario


def entry(pair):
    case, kind = pair
    try:
        scenario = better_start(case, kind)
    except UserError:
        return None
    best = tune(scenario, EFFORT, MAX_MOVE, lambda _: None).after
    figures = (100 * x for x in (best.error, best.outcomes[0].error, best.movement))
    mean, own, travel = (f"{float(f'{x:.2g}'):g}" if x >= 0.001 else "< 0.001" for x in figures)
    held = f"{len(best.outcomes) - best.failures} of {len(best.outcomes)}"
    row = [f"`{kind}`", own, mean, held, travel, f"{float(f'{step_time(best.scenario):.2g}'):g}"]
    print(case, *row, flush=True)
    return case, best.error, row


def contest_table(_):
    with ProcessPoolExecutor() as pool:
        entries = sorted(filter(None, pool.map(entry, product(CASES, law_kinds()[::-1]))))
    rows, last = [], None
    for case, _, row in entries:
        rows.append(["" if case == last else f"`{case}`", *row])
        last = case
    headings = [
        "Case",
        "Law",
        "Error, own plant",
        "Error, all plants",
        "Held",
        "Travel",
        "Step (µs)",
    ]
    return table(headings, rows)
