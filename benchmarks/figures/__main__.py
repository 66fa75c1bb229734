"""Run every paper's cases, and rewrite their plots and tables of figures in the manual."""

from importlib import import_module

from benchmarks.figures.contest import contest_table
from benchmarks.figures.figure import Case
from benchmarks.figures.pairings import pairing_table
from benchmarks.figures.plot import Panel, Plot, draw
from benchmarks.figures.tutorial import draw_tutorial
from docs.tools.blocks import MANUAL, rewrite_pages, table

PREDICTIVE = Plot(
    "predictive",
    "min",
    {kind: Case("seborg-nmpc", (f"controller.law.kind={kind}",)) for kind in ("nmpc", "pid")},
    [
        Panel("temperature (K)", "state.temperature", "sp.temperature"),
        Panel("coolant (K)", "mv.coolant_temperature"),
    ],
)


def figures_of(paper: str) -> str:
    """Draws its plots, and gives its table. A run that gives several rows is named once."""
    print(f"paper {paper} ...", flush=True)
    module = import_module(f"benchmarks.figures.paper{paper}")
    for plot in module.PLOTS:
        draw(plot, MANUAL / "images")
    rows, last = [], None
    for label, printed, obtained, how in module.figures():
        rows.append([label, printed, obtained, "as above" if how == last else f"`{how}`"])
        last = how
    return table(["Figure", "Paper", "Ours", "`cstr-hil simulate`"], rows)


if __name__ == "__main__":
    rewrite_pages({"figures": figures_of, "pairings": pairing_table, "contest": contest_table})
    draw_tutorial()
    draw(PREDICTIVE, MANUAL / "images")
