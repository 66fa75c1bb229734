import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.live.harness import http_get

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_the_wheel_runs_outside_the_checkout(bench):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", bench.folder]
    subprocess.run(build, cwd=ROOT, check=True)
    installed = bench.folder / "installed"
    with zipfile.ZipFile(next(bench.folder.glob("*.whl"))) as wheel:
        wheel.extractall(installed)
        packed = set(wheel.namelist())
    data = [
        path for kind in ("toml", "js", "css", "html") for path in ROOT.glob(f"cstr_*/**/*.{kind}")
    ]
    assert {path.relative_to(ROOT).as_posix() for path in data} < packed
    (installed / "cstr_hil/scenario/built_in/vdv-seom.toml").rename(
        installed / "cstr_hil/scenario/built_in/only-here.toml"
    )
    bench.run("up", "only-here", env={"PYTHONPATH": str(installed)})
    bench.wait_until_ready()
    assert http_get(bench.url("controller", "http"))[0] == 200
