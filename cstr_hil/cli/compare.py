"""`compare`."""

import json
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cstr_core.errors import UserError
from cstr_hil.cli.common import (
    DEFAULT_EFFORT,
    DEFAULT_MAX_MOVE,
    DEFAULT_SCENARIO,
    Effort,
    MaxMove,
    Overrides,
    Report,
    Until,
    print_parts,
    progress_bar,
)
from cstr_hil.cli.outputs import drafts, spare_sources

if TYPE_CHECKING:
    from cstr_hil.scenario.scenario import Scenario
    from cstr_hil.studies.report import Part


def compare(
    scenarios: Annotated[
        list[str] | None, typer.Argument(metavar="SCENARIO...", help="Built-in names or files.")
    ] = None,
    laws: Annotated[
        list[str] | None, typer.Option("--law", metavar="KIND", help="Run this law. Repeatable.")
    ] = None,
    observers: Annotated[
        list[str] | None,
        typer.Option("--observer", metavar="KIND", help="Run this observer. Repeatable."),
    ] = None,
    tuned: Annotated[
        bool, typer.Option("--tuned", help="First tune each law as `tune` does, with equal effort.")
    ] = False,
    effort: Effort = DEFAULT_EFFORT,
    max_move: MaxMove = DEFAULT_MAX_MOVE,
    until: Until = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the indices as CSV.")
    ] = None,
    report: Report = None,
    overrides: Overrides = None,
) -> None:
    """Run several laws, observers or scenarios, and name the one with the least error.

    With one scenario and no --law or --observer, it compares the scenario's law and alternatives.
    """
    from cstr_hil.scenario.simulation import simulate
    from cstr_hil.studies.comparison import Entry, index_tables, remarks_on, write_indices
    from cstr_hil.studies.provenance import provenance, title_of
    from cstr_hil.studies.ranking import in_order, winner_of
    from cstr_hil.studies.report import Warnings, with_plots, write_report
    from cstr_hil.studies.run_plots import run_plots

    opened = _contenders(scenarios or [DEFAULT_SCENARIO], laws, observers, overrides or [])
    for scenario in opened.values():
        spare_sources(scenario, csv, report)
    contenders, refused = _those_that_fit(opened)
    entries, shortfalls = [], list[str]()
    searches: list[Part] = []
    with drafts(csv, report) as (csv_draft, report_draft):
        if tuned:
            contenders, searches, shortfalls = _tuned(contenders, effort, max_move)
        for number, (label, scenario) in enumerate(contenders.items(), 1):
            with progress_bar(f"{label} ({number} of {len(contenders)})") as progress:
                entries.append(Entry(label, scenario, simulate(scenario, until, progress)))
        ran = list(contenders.values())
        gains = [("Gains", f"tuned, with --effort {effort} and --max-move {max_move:g}")] * tuned
        parts: list[Part] = [
            winner_of(entries, refused),
            provenance(ran, overrides, *gains, until=until),
            Warnings([*shortfalls, *remarks_on(entries)]),
            *index_tables(in_order(entries)),
            *searches,
        ]
        if csv_draft:
            write_indices(csv_draft, entries)
        if report_draft:
            page = with_plots(parts, run_plots(entries))
            write_report(report_draft, title_of("Comparison", ran), page)
    print_parts(parts)


def _contenders(
    names: list[str], laws: list[str] | None, observers: list[str] | None, overrides: list[str]
) -> dict[str, "Scenario"]:
    """By label. A mistake in a file, a plant or a method's name ends the command here."""
    from controller_service import registry
    from cstr_hil.scenario.scenario import open_scenario

    for kind in laws or ():
        registry.law_class(kind)
    for kind in observers or ():
        registry.observer_class(kind)
    if len(names) == 1 and not (laws or observers):
        settings = open_scenario(names[0], overrides).file.controller
        laws = [choice.kind for choice in (settings.law, *settings.alternatives) if choice]
    contenders = {}
    for name, law, observer in product(names, laws or [""], observers or [""]):
        kinds = [
            f"controller.{role}.kind={json.dumps(kind)}"
            for role, kind in (("law", law), ("observer", observer))
            if kind
        ]
        label = " ".join(filter(None, [name if len(names) > 1 else "", law, observer])) or name
        # An alternative that does not fit would take this law down with it.
        contenders[label] = open_scenario(name, [*overrides, *kinds]).with_one_law()
        contenders[label].reactor()
    return contenders


def _those_that_fit(opened: dict[str, "Scenario"]) -> tuple[dict[str, "Scenario"], dict[str, str]]:
    """Those whose controller can be designed, and the reason for each of the others."""
    fitting, refused = {}, {}
    for label, scenario in opened.items():
        try:
            scenario.block()
            fitting[label] = scenario
        except UserError as error:
            refused[label] = str(error)
    if not fitting:
        raise UserError("\n".join(dict.fromkeys(refused.values())))
    return fitting, {
        label: reason.removeprefix(f"{opened[label].name}: ").removeprefix("controller.law: ")
        for label, reason in refused.items()
    }


def _tuned(
    contenders: dict[str, "Scenario"], effort: int, max_move: float
) -> tuple[dict[str, "Scenario"], list["Part"], list[str]]:
    from cstr_hil.studies.tuning import tune
    from cstr_hil.studies.tuning_report import shortfalls, summary_table

    results = {}
    for label, scenario in contenders.items():
        with progress_bar(f"tuning {label}") as progress:
            results[label] = tune(scenario, effort, max_move / 100, progress)
    warnings = [f"{label}: {text}" for label, one in results.items() for text in shortfalls(one)]
    scenarios = {label: result.after.scenario for label, result in results.items()}
    return scenarios, summary_table(results), warnings
