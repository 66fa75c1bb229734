import pytest

from cstr_core.model.loading import load_model
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.plant_log import PlantLog
from cstr_hil.historian.report import Remarks
from cstr_hil.historian.table import TextFile
from tests.recording.logs import MAPS


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", decimal=None, maps=MAPS, **options):
        path, remarks = tmp_path / "log.csv", Remarks()
        path.write_bytes(text.encode(encoding))
        opened = PlantLog(
            TextFile(path, decimal), load_model("cooled"), LogOptions(maps, **options)
        )
        rows = [
            (row.time, [value and round(value, 9) for value in row.values])
            for row in opened.rows(remarks)
        ]
        return rows, remarks.lines()

    return read
