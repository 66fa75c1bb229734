"""`tags`."""

import csv
import json
import sys
from enum import StrEnum
from typing import Annotated

import typer

from cstr_core.tags.ranges import stated_limit
from cstr_hil.cli.common import DEFAULT_SCENARIO, Overrides, ScenarioArgument, print_table


class Service(StrEnum):
    """The values of `--of`."""

    PLANT = "plant"
    CONTROLLER = "controller"


class Format(StrEnum):
    """The values of `--format`."""

    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    NODESET = "nodeset"


_TABLE_COLUMNS = (
    "name",
    "unit",
    "low",
    "high",
    "access",
    "reference",
    "modbus_type",
    "description",
)


def tags(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    of: Annotated[Service, typer.Option(help="The service whose tags are listed.")] = Service.PLANT,
    form: Annotated[
        Format, typer.Option("--format", help="nodeset is an OPC UA NodeSet2 file.")
    ] = Format.TABLE,
    overrides: Overrides = None,
) -> None:
    """Print a service's tags with their OPC UA node ids and Modbus addresses."""
    from controller_service.supervisor.tags import controller_tags
    from cstr_core.formats.spreadsheet import as_text
    from cstr_hil.scenario.scenario import open_scenario
    from cstr_hil.tag_list import describe_tag, flat_row

    opened = open_scenario(scenario, overrides or ())
    table = opened.reactor().tags if of is Service.PLANT else controller_tags(opened.loop_config)
    described = [describe_tag(tag, opened.file.modbus) for tag in table]
    rows = [flat_row(entry) for entry in described]
    if form is Format.NODESET:
        from opcua_config.nodeset import nodeset_xml

        sys.stdout.buffer.write(nodeset_xml(table, of.value, opened.file.loops).encode())
    elif form is Format.JSON:
        print(json.dumps(described, indent=2))
    elif form is Format.CSV:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows(
            [as_text(c) if isinstance(c, str) else c for c in r.values()] for r in rows
        )
    else:
        cells = [[_cell(column, row[column]) for column in _TABLE_COLUMNS] for row in rows]
        print_table(_TABLE_COLUMNS, cells)
        print(
            "\nOPC UA: the node id is ns=2;s= and the name. Modbus: 30001 is input register 0, "
            f"40001 is holding register 0, and the word order is {opened.file.modbus.word_order}."
        )


def _cell(column: str, value: object) -> str:
    if isinstance(value, float):  # only the limits are
        return stated_limit(value, is_low=column == "low")
    return "" if value is None else str(value)
