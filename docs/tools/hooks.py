"""MkDocs hooks, so that a page reads the same on the site as it does in the repository.

A page may link to a file elsewhere in the repository, and the site gets a copy.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")
_TABLE_ROW = re.compile(r"(?m)^\|.*$")
_CODE = re.compile(r"`[^`]*`")


def _copy_of(path):
    # A browser shows text only under a name that it knows, and MkDocs drops hidden files.
    return f"files/{path.lstrip('.')}.txt"


def on_files(files, config):
    root = Path(config.docs_dir).parent
    texts = [page.content_string for page in files.documentation_pages()]
    for path in sorted({path for text in texts for path in _OUTSIDE.findall(text)}):
        content = (root / path).read_text(encoding="utf-8").encode("utf-8-sig")
        files.append(File.generated(config, _copy_of(path), content=content))
    return files


def _with_bare_pipes(row):
    # In a table's code, GitHub needs a backslash before a pipe, and MkDocs would show it.
    return _CODE.sub(lambda code: code[0].replace("\\|", "|"), row[0])


def on_page_markdown(markdown, **_):
    markdown = _TABLE_ROW.sub(_with_bare_pipes, markdown)
    return _OUTSIDE.sub(lambda link: f"]({_copy_of(link[1])})", markdown)
