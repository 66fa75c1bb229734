"""An xlsx workbook as CSV, so that it is read like any other log."""

import csv
import warnings
import zipfile
from datetime import timedelta
from pathlib import Path

from cstr_core.errors import UserError

MAX_UNPACKED = 256 * 1024 * 1024


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED:
                raise UserError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB; "
                    "save it as CSV"
                )
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def write_as_csv(path: Path, target: Path) -> None:
    """The sheet that was showing when it was saved, a line for each row, with no formula run."""
    from openpyxl import load_workbook

    with (
        path.open("rb") as file,
        target.open("w", encoding="utf-8", newline="") as out,
        warnings.catch_warnings(action="ignore"),  # of styles, which do not matter here
    ):
        try:
            sheet = load_workbook(file, read_only=True, data_only=True).active
            sheet.reset_dimensions()  # some programs state a size that is too small
            rows = sheet.iter_rows(values_only=True)
            csv.writer(out, lineterminator="\n").writerows(map(_text, row) for row in rows)
        except Exception as error:  # openpyxl passes on whatever a damaged part raises
            cause = f"cannot read the open sheet of {path} ({type(error).__name__})"
            raise UserError(f"{cause}; save it as CSV") from None


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    return "" if value is None else " ".join(str(value).splitlines())
