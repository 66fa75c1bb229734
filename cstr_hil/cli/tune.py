"""`tune`."""

import json
from typing import Annotated

import typer

from cstr_hil.cli.common import (
    DEFAULT_EFFORT,
    DEFAULT_MAX_MOVE,
    DEFAULT_SCENARIO,
    Effort,
    MaxMove,
    Overrides,
    Report,
    ScenarioArgument,
    print_tables,
    progress_bar,
    warn,
)
from cstr_hil.cli.outputs import drafts, spare_sources


def tune(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    law: Annotated[
        str | None, typer.Option(metavar="KIND", help="Tune this law, and not the scenario's.")
    ] = None,
    effort: Effort = DEFAULT_EFFORT,
    max_move: MaxMove = DEFAULT_MAX_MOVE,
    report: Report = None,
    overrides: Overrides = None,
) -> None:
    """Search a law's gains for the least error under noise, dead time and a wrong model."""
    from cstr_hil.scenario.scenario import load_scenario
    from cstr_hil.scenario.simulation import simulate
    from cstr_hil.studies import tuning
    from cstr_hil.studies.comparison import Entry, write_comparison
    from cstr_hil.studies.tuning_report import listing, result_tables, shortfalls

    choice = [f"controller.law.kind={json.dumps(law)}"] if law else []
    loaded = load_scenario(scenario, [*(overrides or ()), *choice])
    spare_sources(loaded, report)
    with drafts(report) as (draft,):
        with progress_bar("tuning") as progress:
            result = tuning.tune(loaded, effort, max_move / 100, progress)
        tables, table, tuned = result_tables(result), listing(result), result.after.scenario
        if draft:
            entries = [Entry(*at, simulate(at[1])) for at in (("before", loaded), ("after", tuned))]
            write_comparison(draft, entries, [*shortfalls(result), *tables, table])
    print(f"{loaded.name}, with the law {loaded.loop_config.law_kinds[0]}")
    print_tables(tables)
    print(f"\n# {table.title}\n{table.text}", end="")
    warn([*shortfalls(result), *tuned.loop_config.warnings()])
