"""`compare`."""

import csv as csv_format
import json
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cstr_hil.cli.common import (
    DEFAULT_EFFORT,
    DEFAULT_MAX_MOVE,
    DEFAULT_SCENARIO,
    Effort,
    MaxMove,
    Overrides,
    Report,
    Until,
    print_tables,
    progress_bar,
    warn,
)
from cstr_hil.cli.outputs import drafts, spare_sources

if TYPE_CHECKING:
    from cstr_hil.scenario.scenario import Scenario
    from cstr_hil.studies.comparison import Entry
    from cstr_hil.studies.report import Table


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
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the indices.")] = None,
    report: Report = None,
    overrides: Overrides = None,
) -> None:
    """Run several scenarios, laws or observers, and set their indices side by side.

    One scenario alone compares its law with its alternatives.
    """
    from cstr_hil.scenario.simulation import simulate
    from cstr_hil.studies.comparison import Entry, comparison_tables, write_comparison

    contenders = _contenders(scenarios or [DEFAULT_SCENARIO], laws, observers, overrides or [])
    for scenario in contenders.values():
        spare_sources(scenario, csv, report)
    entries = []
    searches: list[Table] = []
    with drafts(csv, report) as (csv_draft, report_draft):
        if tuned:
            contenders, searches = _tuned(contenders, effort, max_move)
        for number, (label, scenario) in enumerate(contenders.items(), 1):
            with progress_bar(f"{label} ({number} of {len(contenders)})") as progress:
                run = simulate(scenario, until, progress)
            entries.append(Entry(label, scenario, run))
            warn(f"{label}: {remark}" for remark in (*scenario.warnings(), *run.notes))
        if csv_draft:
            _write_indices(csv_draft, entries)
        if report_draft:
            write_comparison(report_draft, entries, searches)
    print_tables([*comparison_tables(entries), *searches])


def _contenders(
    names: list[str], laws: list[str] | None, observers: list[str] | None, overrides: list[str]
) -> dict[str, "Scenario"]:
    from cstr_hil.scenario.scenario import load_scenario

    if len(names) == 1 and not (laws or observers):
        laws = load_scenario(names[0], overrides).loop_config.law_kinds
    contenders = {}
    for name, law, observer in product(names, laws or [""], observers or [""]):
        kinds = [
            f"controller.{role}.kind={json.dumps(kind)}"
            for role, kind in (("law", law), ("observer", observer))
            if kind
        ]
        label = " ".join(filter(None, [name if len(names) > 1 else "", law, observer])) or name
        contenders[label] = load_scenario(name, [*overrides, *kinds])
    return contenders


def _tuned(
    contenders: dict[str, "Scenario"], effort: int, max_move: float
) -> tuple[dict[str, "Scenario"], list["Table"]]:
    from cstr_hil.studies.tuning import tune
    from cstr_hil.studies.tuning_report import shortfalls, summary_table

    results = {}
    for label, scenario in contenders.items():
        with progress_bar(f"tuning {label}") as progress:
            results[label] = tune(scenario, effort, max_move / 100, progress)
        warn(f"{label}: {text}" for text in shortfalls(results[label]))
    scenarios = {label: result.after.scenario for label, result in results.items()}
    return scenarios, [summary_table(results)]


def _write_indices(path: Path, entries: list["Entry"]) -> None:
    from cstr_core.formats.spreadsheet import as_text
    from cstr_hil.studies.indices import input_indices, output_indices

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv_format.writer(file, lineterminator="\n")
        writer.writerow(["run", "variable", "index", "value"])
        for label, scenario, run in entries:
            found = {
                n: output_indices(scenario, run, n)._asdict()
                for n in scenario.file.controller.setpoint
            }
            found |= {
                n: input_indices(scenario, run, n)._asdict() for n in scenario.model.input_index
            }
            for name, indices in found.items():
                writer.writerows([as_text(label), name, *item] for item in indices.items())
