"""Plant logs to test with."""

import csv
import html
import io
import re
from pathlib import Path

from cstr_hil.historian.estimates import replay_log
from cstr_hil.historian.mapping import LogOptions
from cstr_hil.historian.table import TextFile

MAPS = ("time=Timestamp", "pv.temperature=TI101", "mv.jacket_temperature=TI102")


def estimate(path, text, *overrides, encoding="utf-8", decimal=None, maps=MAPS, **options):
    """Saves the log, and gives the report and the rows that --csv would get."""
    path.write_bytes(text.encode(encoding))
    source, out = TextFile(path, decimal), io.StringIO()
    report = replay_log(source, "cooled-observer", overrides, LogOptions(maps, **options), out)
    return report, list(csv.DictReader(io.StringIO(out.getvalue())))


def report_text(path):
    """What a reader sees of a report, on one line."""
    body = Path(path).read_text("utf-8").rpartition("<body")[2].partition(">")[2]
    words = re.sub(r"(?s)<script.*?</script>|<.*?>", " ", body)
    return " ".join(html.unescape(words).split())
