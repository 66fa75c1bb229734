"""The options that say how to read a plant log."""

from enum import StrEnum
from typing import Annotated

import typer


class DecimalMark(StrEnum):
    """The values of `--decimal`."""

    POINT = "point"
    COMMA = "comma"


class DateOrder(StrEnum):
    """The values of `--date-order`."""

    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


Maps = Annotated[
    list[str] | None,
    typer.Option("--map", metavar="TAG=COLUMN", help="Where a log has a tag. Repeatable."),
]
Constants = Annotated[
    list[str] | None,
    typer.Option("--constant", metavar="TAG=VALUE", help="A value that the log does not have."),
]
Units = Annotated[
    list[str] | None,
    typer.Option(
        "--unit",
        metavar="TAG=UNIT",
        help="The log's unit: degC, degF or 0.06*x+1; for time ns, us, ms, s, min, h, d or serial.",
    ),
]
Decimal = Annotated[
    DecimalMark | None, typer.Option(help="The decimal mark, where the file leaves it open.")
]
Order = Annotated[DateOrder | None, typer.Option(help="How to read a date such as 01/02/2024.")]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="The zone of a log's clock, such as Europe/Berlin."),
]
Spacing = Annotated[
    str | None,
    typer.Option(metavar="TIME", help='From row to row in a log with no times, such as "0.5 s".'),
]
