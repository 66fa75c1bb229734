"""`simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from cstr_hil.cli.common import (
    DEFAULT_SCENARIO,
    Overrides,
    Report,
    ScenarioArgument,
    Until,
    print_table,
    print_tables,
    progress_bar,
    warn,
)
from cstr_hil.cli.outputs import drafts, spare_sources


def simulate(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    until: Until = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every sample.")] = None,
    report: Report = None,
    overrides: Overrides = None,
) -> None:
    """Run a scenario offline, as fast as possible."""
    from cstr_core.formats.durations import format_duration
    from cstr_hil.scenario import simulation
    from cstr_hil.scenario.scenario import load_scenario
    from cstr_hil.studies.comparison import Entry, comparison_tables, write_comparison

    loaded = load_scenario(scenario, overrides or ())
    spare_sources(loaded, csv, report)
    warn(loaded.warnings())
    with drafts(csv, report) as (csv_draft, report_draft):
        with progress_bar(loaded.name) as progress:
            run = simulation.simulate(loaded, until, progress)
        entries = [Entry(loaded.name, loaded, run)]
        if csv_draft:
            run.write_csv(csv_draft)
        if report_draft:
            write_comparison(report_draft, entries)
    warn(run.notes)
    print_table(
        ["tag", "start", "end", "least", "most", "unit"],
        [
            [name, *(f"{x:.6g}" for x in (v[0], v[-1], v.min(), v.max())), run.units[name]]
            for name, v in run.items()
            if name.startswith(("state.", "sp.", "mv.", "estimate."))
        ],
        f"{loaded.name}: {len(run['time']):,} samples, to {format_duration(run['time'][-1])}",
    )
    print_tables(comparison_tables(entries))
