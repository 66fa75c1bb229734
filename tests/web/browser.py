"""Headless Chromium on the operator page."""

import shutil
from contextlib import asynccontextmanager

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
if CHROMIUM is None:
    pytest.skip("Chromium is not installed", allow_module_level=True)
playwright = pytest.importorskip("playwright.async_api", reason="playwright is not installed")

_PATIENCE_MS = 120_000
_LAPTOP = {"width": 1280, "height": 720}
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
expect = playwright.expect
expect.set_options(timeout=_PATIENCE_MS)


@asynccontextmanager
async def browser_page(**options):
    """Fails if a script on the page does, or if the page asks anything of another machine."""
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        context = await browser.new_context(**{"viewport": _LAPTOP} | options)
        context.set_default_timeout(_PATIENCE_MS)
        page = await context.new_page()
        errors, addresses = [], []
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: addresses.append(request.url))
        try:
            yield page
        finally:
            await browser.close()
            assert errors == []
        assert all(address.startswith("http://127.0.0.1:") for address in addresses)


async def leave_out_charts(page):
    """Drawing them is most of a test's time."""
    await page.context.route("**/plotly.min.js", lambda route: route.abort())


def tag(page, name):
    return page.locator(f'[data-tag="{name}"]')


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


async def enter(page, label, text):
    field = page.get_by_role("textbox", name=label, exact=True)
    await field.fill(text)
    await field.press("Enter")


async def wait_for_pen(page, chart, pen, condition):
    """Until the JavaScript `condition` holds for `x` (in seconds) and `y` of a drawn line."""
    await page.wait_for_function(
        f"""() => {{
            const plot = document.querySelector('[data-chart="{chart}"] .plot');
            const line = plot?.data?.find((series) => series.name === "{pen}");
            if (!line) return false;
            const unit = {{ " s": 1, " min": 60, " h": 3600 }}[plot.layout.xaxis.ticksuffix];
            const [x, y] = [line.x.map((time) => time * unit), line.y];
            return {condition};
        }}""",
        polling=100,
    )
