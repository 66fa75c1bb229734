"""Serves the operator page's files. They hold nothing of the plant, so they need no login."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

_STATIC = Path(__file__).parent / "static"
# Stated here because the Windows registry may call a script plain text.
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}


def add_page(app: web.Application) -> None:
    files = {f"/static/{path.name}": path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    files["/"] = files.pop("/static/index.html")
    plotly = find_spec("plotly")  # importing it would slow the start
    if plotly and plotly.origin:
        files["/static/plotly.min.js"] = Path(plotly.origin).parent / "package_data/plotly.min.js"
    for route, path in files.items():
        app.router.add_get(route, partial(_send, path))


async def _send(path: Path, _: web.Request) -> web.FileResponse:
    # "no-cache" lets a browser keep the file, and ask by its ETag whether it has changed.
    headers = {"Content-Type": _TYPES[path.suffix], "Cache-Control": "no-cache"}
    return web.FileResponse(path, chunk_size=64 * 1024, headers=headers)
