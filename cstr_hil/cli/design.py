"""`design`."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from cstr_core.errors import UserError
from cstr_hil.cli.common import (
    DEFAULT_SCENARIO,
    Overrides,
    Report,
    ScenarioArgument,
    print_tables,
    progress_bar,
    warn,
)
from cstr_hil.cli.outputs import drafts, spare_sources

if TYPE_CHECKING:
    from cstr_hil.scenario.scenario import Scenario


def design(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    law: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="Design this law afresh, without the scenario's gains."),
    ] = None,
    observer: Annotated[
        str | None, typer.Option(metavar="KIND", help="Design this observer afresh.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PARAMETER=RANGE",
            help="An uncertainty for the zero-shifting search: k10=25% or d1=0..1. Repeatable.",
        ),
    ] = None,
    samples: Annotated[int, typer.Option(metavar="N", help="Plants that the search draws.")] = 200,
    report: Report = None,
    overrides: Overrides = None,
) -> None:
    """Show the operating point, poles, zeros, gains and margins, and a tuning to paste."""
    from cstr_hil.scenario.scenario import load_scenario
    from cstr_hil.studies import design as study
    from cstr_hil.studies.margins import margin_tables
    from cstr_hil.studies.report import Listing, Part, write_report

    afresh = [
        f"controller.{role}={{kind={json.dumps(kind)}}}"
        for role, kind in (("law", law), ("observer", observer))
        if kind
    ]
    alone = ["controller.alternatives=[]"] if law else []
    loaded = load_scenario(scenario, [*afresh, *alone, *(overrides or ())])
    spare_sources(loaded, report)
    with drafts(report) as (draft,):
        searches = []
        if vary:
            loaded, search = study.shift_zeros(loaded, _uncertainty(loaded, vary), samples)
            searches.append(search)
        with progress_bar("margins") as progress:
            tables = [*study.design_tables(loaded), *searches, *margin_tables(loaded, progress)]
        listing = Listing(
            "To paste into a scenario, in place of these tables", study.pasteable(loaded)
        )
        if draft:
            parts: list[Part] = [*loaded.warnings(), *study.design_plots(loaded), *tables, listing]
            write_report(draft, f"Design of {loaded.name}", parts)
    print(f"{loaded.name}, on the controller's nominal model of {loaded.model.name}")
    print_tables(tables)
    print(f"\n# {listing.title}\n{listing.text}", end="")
    warn(loaded.warnings())


def _uncertainty(scenario: "Scenario", texts: list[str]) -> dict[str, tuple[float, float]]:
    from cstr_hil.studies.variation import parse_variation

    nominal = {
        f"plant.parameters.{v.name}": v.nominal for v in scenario.loop_config.model.parameters
    }
    ranges = {}
    for text in texts:
        variation = parse_variation(text, scenario, nominal.get)
        if variation.key not in nominal or variation.listed or variation.is_duration:
            raise UserError("--vary: the search takes a parameter and a range, such as k10=25%")
        ranges[variation.key.rpartition(".")[2]] = variation.low, variation.high
    return ranges
