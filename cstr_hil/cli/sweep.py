"""`sweep`."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cstr_core.errors import UserError
from cstr_hil.cli.common import (
    DEFAULT_SCENARIO,
    Overrides,
    Report,
    ScenarioArgument,
    Until,
    print_parts,
    progress_bar,
    warn,
)
from cstr_hil.cli.outputs import drafts, spare_model, spare_sources


def sweep(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A plant parameter or a dotted key, with 25%, LOW..HIGH or [A, B]. Repeatable.",
        ),
    ] = None,
    runs: Annotated[
        int, typer.Option(min=1, help="How many runs, with values drawn at random.")
    ] = 100,
    grid: Annotated[
        int | None, typer.Option(min=2, help="Run a grid, with this many points per range.")
    ] = None,
    until: Until = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="The largest error that counts as held. Default: 0.5 % of the span."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="How many processes. Default: one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each run as a CSV row.")
    ] = None,
    worst: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Write the worst case as a scenario.")
    ] = None,
    report: Report = None,
    overrides: Overrides = None,
) -> None:
    """Find how robust a tuning is, over plant parameters, noise, dead time and sample time."""
    from cstr_hil.scenario.pulses import lost_pulses
    from cstr_hil.scenario.scenario import load_scenario
    from cstr_hil.studies import sweep_report, workers
    from cstr_hil.studies.provenance import provenance
    from cstr_hil.studies.report import Warnings
    from cstr_hil.studies.sweep import plan_cases, prepare, run_case
    from cstr_hil.studies.variation import parse_variation, present_value

    if tolerance is not None and not 0 < tolerance < math.inf:
        raise UserError("--tolerance must be above zero")
    loaded = load_scenario(scenario, overrides or ())
    spare_sources(loaded, csv, report)
    spare_model(loaded, worst)  # it may replace the scenario, to sweep on from the worst case
    if not (vary or loaded.file.plant.sensors or loaded.file.plant.disturbances):
        raise UserError("every run would be the same: say what varies, such as --vary k10=25%")
    warn([*loaded.loop_config.warnings(), *lost_pulses(loaded)])
    variations = [parse_variation(v, loaded, partial(present_value, loaded)) for v in vary or ()]
    base = prepare(loaded, variations, until)
    cases = plan_cases(variations, runs, grid, base.file.seed)
    work, results = partial(run_case, base, tolerance), []
    with drafts(csv, worst, report) as (csv_draft, worst_draft, report_draft):
        done = (
            workers.on_cluster(work, cases, scheduler)
            if scheduler
            else workers.on_local_cores(work, cases, jobs)
        )
        with progress_bar(f"{len(cases)} runs") as progress:
            for result in done:
                results.append(result)
                progress(len(results) / len(cases))
        results.sort(key=lambda result: result.case.number)
        facts = provenance([loaded], overrides, *(("--vary", v) for v in vary or ()), until=until)
        summary = sweep_report.sweep_summary(base, results, facts)
        if csv_draft:
            sweep_report.write_sweep_csv(csv_draft, base, results)
        if worst_draft:
            text = sweep_report.worst_as_toml(base, results, worst_draft.parent)
            worst_draft.write_text(text, encoding="utf-8")
        if report_draft:
            parts = [*summary, Warnings(loaded.loop_config.warnings())]
            sweep_report.write_sweep_report(report_draft, base, results, parts)
    print_parts(summary)
