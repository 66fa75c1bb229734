"""Runs the manual's offline commands as they are printed, each page in a folder of its own."""

import io
import re
import shlex
import shutil
import sys
from itertools import pairwise
from pathlib import Path

import pytest
from typer.main import get_command

from cstr_hil.cli import app
from docs.tools.blocks import MANUAL

ROOT = MANUAL.parent
PAGES = {path.name: path.read_text("utf-8") for path in [*ROOT.glob("*.md"), *MANUAL.glob("*.md")]}
LIVE = ("up", "plant", "controller", "rig")


def commands(page):
    """The arguments of each cstr-hil command in the page's shell blocks."""
    blocks = re.findall(r"(?s)```sh\n(.*?)```", PAGES[page])
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    words = (shlex.split(line, comments=True) for line in lines)
    return [line[1:] for line in words if line[:1] == ["cstr-hil"]]


def is_offline(arguments):
    return arguments[0] not in LIVE and not {"--plant", "--external"} & set(arguments)


def make_inputs(page, bench):
    """The files that a page takes its reader to have."""
    shutil.copytree(ROOT / "deploy" / "scenarios", "deploy/scenarios")
    Path("opcua_config").mkdir()
    for name, text in re.findall(r"(?s)`(\w+\.csv)`[^`]*```csv\n(.*?)```", PAGES[page]):
        Path(name).write_text(text, encoding="utf-8")
    for arguments in commands(page):
        if "--record" in arguments:
            shorter = ["--duration", "3 s"]
            assert bench.start(*arguments, *shorter).process.wait(120) == 0


@pytest.mark.parametrize("page", [page for page in PAGES if any(map(is_offline, commands(page)))])
def test_a_pages_offline_commands_run(page, cli, bench, monkeypatch):
    make_inputs(page, bench)
    for arguments in filter(is_offline, commands(page)):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a long password\n")))
        end = arguments.index(">") if ">" in arguments else None
        shown = cli(*arguments[:end]).out
        assert shown, arguments
        for flag, value in pairwise(arguments):
            if flag in ("--csv", "--report", "--worst"):
                assert Path(value).stat().st_size > 100


@pytest.mark.parametrize(
    "page", [page for page in PAGES if not all(map(is_offline, commands(page)))]
)
def test_a_pages_live_commands_have_flags_that_exist(page):
    for name, *arguments in commands(page):
        flags = {flag for option in get_command(app).commands[name].params for flag in option.opts}
        assert {word for word in arguments if word.startswith("--")} <= flags
