"""One self-contained HTML page of tables and plots. The same input gives the same bytes."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cstr_hil.studies.indices import Column

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#555555")
_MAX_POINTS = 3000
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 68rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.05rem; margin: 1.6rem 0 .3rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd; }
pre { background: #f4f4f4; padding: .8rem; overflow-x: auto; }
"""

Trace = dict[str, Any]


class Table(NamedTuple):
    """A table in a report."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Plot(NamedTuple):
    """A figure in a report."""

    title: str
    x_label: str
    y_label: str
    traces: list[Trace]


class Listing(NamedTuple):
    """Preformatted text in a report."""

    title: str
    text: str


Part = str | Table | Plot | Listing


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def time_unit(end: float) -> tuple[str, float]:
    """For an axis of this many seconds: its unit, and the seconds in that."""
    return ("h", 3600) if end > 7200 else ("min", 60) if end > 120 else ("s", 1)


def line(name: str, x: Column, y: Column, colour: str, dash: str = "solid") -> Trace:
    kept = extremes(y)
    return _trace(name, x[kept], y[kept]) | {
        "mode": "lines",
        "line": {"color": colour, "dash": dash, "width": 1.6},
    }


def points(name: str, x: Iterable[float], y: Iterable[float], colour: str, symbol: str) -> Trace:
    marker = {"color": colour, "symbol": symbol, "size": 9}
    return _trace(name, x, y) | {"mode": "markers", "marker": marker}


def samples(name: str, x: Column, y: Column, colour: str) -> Trace:
    """Measured values, as dots that are smaller where there are many."""
    kept = extremes(y)
    marker = {"color": colour, "size": 7 if len(y) < 100 else 3}
    return _trace(name, x[kept], y[kept]) | {"mode": "markers", "marker": marker}


def _trace(name: str, x: Iterable[float], y: Iterable[float]) -> Trace:
    return {"type": "scatter", "name": _label(name), "x": _short(x), "y": _short(y)}


def _short(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.8g}") for value in values]


def _label(text: str) -> str:
    """Plotly reads a label as HTML."""
    return escape(text, quote=False)


def extremes(y: Column, most: int = _MAX_POINTS) -> list[int]:
    """Few enough points to draw, with each stretch's least and most, so no spike is lost."""
    if len(y) <= most:
        return list(range(len(y)))
    stretches = np.array_split(np.arange(len(y)), most // 2)
    picks = {int(part[pick(y[part])]) for part in stretches for pick in (np.argmin, np.argmax)}
    return sorted(picks | {0, len(y) - 1})


def write_report(path: Path, title: str, parts: Sequence[Part]) -> None:
    """A plain string is a paragraph."""
    from plotly.offline import get_plotlyjs

    body = "\n".join(_html(part, number) for number, part in enumerate(parts))
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>\n"
        f"<script>{get_plotlyjs()}</script></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n</body></html>\n"
    )
    path.write_bytes(page.encode(errors="replace"))


def _html(part: Part, number: int) -> str:
    if isinstance(part, str):
        return f"<p>{escape(part)}</p>"
    heading = f"<h2>{escape(part.title)}</h2>"
    if isinstance(part, Listing):
        return f"{heading}<pre>{escape(part.text)}</pre>"
    if isinstance(part, Table):
        rows = [_row("th", part.headings), *(_row("td", row) for row in part.rows)]
        return f"{heading}<table>{''.join(rows)}</table>"
    return heading + _plot(part, number)


def _row(element: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{element}>{escape(cell)}</{element}>" for cell in cells) + "</tr>"


def _plot(plot: Plot, number: int) -> str:
    from plotly.io import to_html

    def axis(label: str) -> dict[str, Any]:
        return {"title": {"text": _label(label)}, "automargin": True, "exponentformat": "e"}

    layout = {
        "xaxis": axis(plot.x_label),
        "yaxis": axis(plot.y_label),
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "margin": {"l": 70, "r": 20, "t": 30, "b": 45},
    }
    html: str = to_html(
        {"data": plot.traces, "layout": layout},
        # Newer releases of Plotly offer to upload each plot to their own service.
        config={"displaylogo": False, "showSendToCloud": False},
        include_plotlyjs=False,
        full_html=False,
        validate=False,
        default_height="320px",
        div_id=f"plot-{number}",
    )
    return html
