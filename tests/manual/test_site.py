"""The manual as MkDocs builds it."""

import re

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config

from docs.tools.blocks import MANUAL


@pytest.mark.slow
def test_no_markdown_shows_through_on_a_built_page(tmp_path):
    build(load_config(str(MANUAL.parent / "mkdocs.yml"), site_dir=str(tmp_path)))
    shown = {}
    for page in MANUAL.glob("*.md"):
        html = (tmp_path / f"{page.stem}.html").read_text("utf-8")
        article = re.search(r"(?s)<article.*</article>", html)[0]
        inline = re.sub(r"(?s)<pre.*?</pre>", "", article)
        prose = re.sub(r"(?s)<code>.*?</code>", "", inline)
        shown[page.name] = re.findall(r"\\\|", inline) + re.findall(r"\\|`|\*\*|\]\(|\|---", prose)
    assert {page: marks for page, marks in shown.items() if marks} == {}
    assert "<code>--protocol opcua|modbus</code>" in (tmp_path / "commands.html").read_text("utf-8")
