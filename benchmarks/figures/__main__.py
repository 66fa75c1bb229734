"""Run every paper's cases and rewrite the table of figures in docs/methods.md."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path

from benchmarks.figures.figure import Figure

PAGE = Path(__file__).parents[2] / "docs" / "methods.md"
START, END = "<!-- figures: start -->", "<!-- figures: end -->"


def table(papers: Mapping[int, Sequence[Figure]]) -> str:
    """Markdown. A run that gives several figures in a row is named once."""
    lines = ["| Paper | Figure | Printed | Obtained | `cstr-hil simulate` |", "|---" * 5 + "|"]
    for number, figures in papers.items():
        last = None
        for label, printed, obtained, how in figures:
            cells = (str(number), label, printed, obtained, "same" if how == last else f"`{how}`")
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
            last = how
    return "\n".join(lines)


def with_table(page: str, rows: str) -> str:
    return f"{page[: page.index(START)]}{START}\n{rows}\n{page[page.index(END) :]}"


def main() -> None:
    papers = {}
    for number in range(1, 6):
        print(f"paper {number} ...", flush=True)
        papers[number] = import_module(f"benchmarks.figures.paper{number}").figures()
    page = with_table(PAGE.read_text(encoding="utf-8"), table(papers))
    PAGE.write_text(page, encoding="utf-8", newline="\n")
    print(f"wrote {sum(map(len, papers.values()))} figures to {PAGE}")


if __name__ == "__main__":
    main()
