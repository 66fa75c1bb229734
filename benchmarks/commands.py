"""Whole commands: `list` against `--help`, and the manual's sweep against release 0.1."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.result import at_most

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "c542390"
SWEEP = [
    *("sweep", "--until", "1 h", "--vary", "k10=40%", "--vary", "plant.sensors.cb.noise=0..0.005"),
    *("--vary", "plant.sensors.cb.dead_time=0..60 s", "--vary", "controller.sample_time=1 s..5 s"),
    *("--worst", "worst.toml", "--report", "sweep.html"),
]


def seconds(tree, *arguments):
    env = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-m", "cstr_hil", *arguments]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
        return time.perf_counter() - began


def measure(scale):
    rounds = [(seconds(ROOT, "list"), seconds(ROOT, "--help")) for _ in range(21)]
    yield at_most("list against --help", *map(median, zip(*rounds, strict=True)), "s", 2)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", FIRST_RELEASE])
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        seconds(old, *SWEEP, "--runs", "2")  # which leaves its byte code
        runs = str(round(2000 * scale))
        before, theirs, after = (seconds(t, *SWEEP, "--runs", runs) for t in (ROOT, old, ROOT))
    yield at_most(f"a sweep of {runs} runs", (before + after) / 2, theirs, "s", 0.1)
