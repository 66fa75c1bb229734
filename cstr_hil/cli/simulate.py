"""`simulate`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from cstr_hil.cli.common import (
    DEFAULT_SCENARIO,
    Overrides,
    ScenarioArgument,
    Until,
    print_table,
    progress_bar,
    warn,
    writing,
)


def simulate(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    until: Until = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every sample.")] = None,
    overrides: Overrides = None,
) -> None:
    """Run a scenario offline, as fast as possible."""
    from cstr_core.durations import format_duration
    from cstr_hil import simulation
    from cstr_hil.scenario import load_scenario

    loaded = load_scenario(scenario, overrides or ())
    warn(loaded.warnings())
    with ExitStack() as files:
        csv_draft = files.enter_context(writing(csv)) if csv else None
        with progress_bar(loaded.name) as progress:
            run = simulation.simulate(loaded, until, progress)
        if csv_draft:
            run.write_csv(csv_draft)
    warn(run.notes)
    print_table(
        ["tag", "start", "end", "least", "most", "unit"],
        [
            [name, *(f"{x:.6g}" for x in (v[0], v[-1], v.min(), v.max())), run.units[name]]
            for name, v in run.items()
            if name.startswith(("state.", "sp.", "error.", "mv.", "estimate."))
        ],
        f"{loaded.name}: {len(run['time']):,} samples, to {format_duration(run['time'][-1])}",
    )
