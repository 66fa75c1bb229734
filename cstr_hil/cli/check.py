"""`check`."""

from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from cstr_core.errors import UserError
from cstr_core.tags.ranges import stated_limit
from cstr_hil.cli.common import DEFAULT_SCENARIO, Overrides, StateDir, print_table, warn

if TYPE_CHECKING:
    from pathlib import Path

    from cstr_core.model.model import Model
    from cstr_core.tags.link import Finding
    from cstr_hil.scenario.scenario import Scenario


def check(
    scenario: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="A built-in name, a scenario or a model file.")
    ] = DEFAULT_SCENARIO,
    plant: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Also check that the loop would run on this plant. Nothing is written to it.",
        ),
    ] = None,
    state_dir: StateDir = None,
    overrides: Overrides = None,
) -> None:
    """Check a scenario or a model file, say what it holds, and rehearse its controller."""
    from cstr_core.formats.text_files import read_toml
    from cstr_core.model.loading import load_model
    from cstr_hil.scenario.file import find_scenario
    from cstr_hil.scenario.scenario import load_scenario

    path = find_scenario(scenario)
    if "equations" in read_toml(path) and not (plant or overrides):
        _describe_model(load_model(path.absolute()))
    else:
        loaded = load_scenario(scenario, overrides or ())
        _describe_scenario(loaded)
        warn(loaded.warnings())
        if plant:
            _probe(loaded, plant, state_dir)
    print("ok")


def _describe_model(model: "Model") -> None:
    from cstr_core.model.model import delays_in_words

    rates = model.rates(model.nominal_states, model.nominal_inputs, model.nominal_parameters)
    print_table(
        ["state", "initial", f"rate per {model.file.time_unit}", "measured", "unit"],
        [
            [
                v.name,
                f"{v.nominal:g}",
                f"{rate:.6g}",
                "yes" if v in model.measured else "no",
                v.unit,
            ]
            for v, rate in zip(model.states, rates, strict=True)
        ],
        f"model {model.name}, with inputs {', '.join(model.input_index)}",
    )
    if model.outputs:
        rows = [
            [v.name, f"{v.nominal:g}", "yes" if v in model.measured else "no", v.unit]
            for v in model.outputs
        ]
        print()
        print_table(["output", "initial", "measured", "unit"], rows)
    if delays := delays_in_words(model):
        print(f"\nIts delays are {delays}. Laws and observers are designed without them.")


def _describe_scenario(scenario: "Scenario") -> None:
    from controller_service.scan.plan import link_plan
    from cstr_core.formats.durations import format_duration
    from cstr_core.model.model import delays_in_words
    from cstr_hil.acceptance.columns import require_judgeable
    from cstr_hil.live.options import admitted_users

    config, file = scenario.loop_config, scenario.file
    link_plan(config, "", file.loops)
    admitted_users(scenario)
    require_judgeable(scenario, is_external=False)
    period = format_duration(scenario.sample_time / file.speed)
    rows = [
        ["model", scenario.model.name],
        ["measured", ", ".join(variable.name for variable in scenario.model.measured)],
        ["observer", file.controller.observer.kind],
        ["laws", ", ".join(config.law_kinds) or "none: open loop"],
        ["sample time", f"{format_duration(scenario.sample_time)}, live every {period}"],
        ["events", str(len(file.events))],
        *([["expectations", str(len(file.expect))]] if file.expect else []),
    ]
    for (name, value), shape in zip(file.controller.setpoint.items(), config.shapes, strict=True):
        low, high = stated_limit(shape.low, is_low=True), stated_limit(shape.high, is_low=False)
        rows.append([f"sp.{name}", f"{value:g}, within {low} to {high}"])
    for variable, limit in zip(scenario.model.inputs, config.limits, strict=True):
        analog = f"{limit.low:g} to {limit.high:g}, safe at {limit.safe:g}"
        on_off = f"on/off, safe when {'on' if limit.safe else 'off'}"
        rows.append([f"mv.{variable.name}", on_off if variable.is_flag else analog])
    if delays := delays_in_words(config.model):
        rows.append(["delays", f"{delays}; laws and observers are designed without them"])
    print_table(["scenario", scenario.name], rows)


def _probe(scenario: "Scenario", url: str, state_dir: "Path | None") -> None:
    from controller_service.scan.dry_run import dry_run
    from controller_service.scan.plan import link_plan
    from cstr_core.runtime.logs import configure_logging
    from cstr_core.tags.link import LinkError
    from cstr_hil.protocols import open_link, probe_plant

    configure_logging("check")
    plan = link_plan(scenario.loop_config, url, scenario.file.loops)
    # An output is judged once, as an output, and not again where it is read back.
    inputs = (tag for tag in plan.reads if not (tag.name in plan.read_backs or tag in plan.writes))
    try:
        findings = probe_plant(scenario.file, state_dir, replace(plan, reads=tuple(inputs)))
    except LinkError as error:
        raise UserError(f"--plant: {error}") from None
    print()
    print_table(
        ["tag", "where", "value", "finding"],
        [
            [f.tag, f.where, "-" if f.value is None else f"{f.value:.6g}", _in_words(f)]
            for f in findings
        ],
    )
    if faulty := [finding.tag for finding in findings if finding.problem]:
        remedy = (
            "compare [controller.link] with the plant's manual"
            if plan.bindings
            else "note that the scenario has no bindings in [controller.link], which any plant "
            "other than `cstr-hil plant` needs"
        )
        raise UserError(
            f"the plant does not fit the scenario at {', '.join(faulty)}. See the findings above, "
            f"and {remedy}"
        )
    with closing(open_link(scenario.file, state_dir, plan)) as link:
        problems, warnings = dry_run(scenario.block(), plan, link, scenario.file.speed)
    warn(warnings)
    if problems:
        raise UserError(f"the loop would not run: {'; '.join(problems)}")


def _in_words(finding: "Finding") -> str:
    return finding.problem or (
        "ok" if finding.value is not None else "not checked, since this output is not read back"
    )
