"""What an install asks for on each kind of system, and the product without its accelerators."""

import platform
import subprocess
import sys

import numpy as np
import pytest
from hatchling.metadata.core import ProjectMetadata
from hatchling.plugin.manager import PluginManager
from packaging.requirements import Requirement

from controller_service.predictive import quadratic
from cstr_hil import load_scenario, simulate
from tests.peers.outside import ROOT

ALL = {"daqp", "llvmlite", "uvloop"}


@pytest.mark.parametrize(
    ("system", "machine", "bits", "library", "expected"),
    [
        ("linux", "x86_64", 64, "glibc", ALL),
        ("linux", "aarch64", 64, "glibc", ALL),
        ("linux", "aarch64", 32, "glibc", set()),  # a 64-bit kernel under a 32-bit system
        ("linux", "armv7l", 32, "glibc", set()),
        ("linux", "x86_64", 64, "", set()),  # musl, as Python before 3.14 reports it
        ("linux", "aarch64", 64, "musl", set()),
        ("win32", "AMD64", 64, "", {"daqp", "llvmlite"}),
        ("win32", "AMD64", 32, "", set()),
        ("darwin", "arm64", 64, "", {"daqp", "llvmlite"}),
    ],
)
def test_accelerators_are_asked_for_only_where_they_have_wheels(
    monkeypatch, system, machine, bits, library, expected
):
    metadata = ProjectMetadata(str(ROOT), PluginManager())
    assert metadata.hatch.metadata.hooks  # loaded before the system is disguised
    with monkeypatch.context() as disguise:
        disguise.setattr(sys, "platform", system)
        disguise.setattr(sys, "maxsize", 2 ** (bits - 1) - 1)
        disguise.setattr(platform, "libc_ver", lambda: (library, ""))
        required = map(Requirement, metadata.core.dependencies)
    there = {"sys_platform": system, "platform_machine": machine}
    assert {r.name for r in required if not r.marker or r.marker.evaluate(there)} & ALL == expected


@pytest.mark.slow
def test_nmpc_runs_with_no_accelerator_and_says_what_is_missing():
    script = f"import sys; sys.modules |= dict.fromkeys({ALL}); import cstr_hil.cli as c; c.main()"
    arguments = ["simulate", "seborg-nmpc", "--until", "10 s", "--set", "rehearse=false"]
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "pip install llvmlite" in done.stderr
    assert load_scenario("seborg-nmpc", ["rehearse=false"]).warnings() == []


def test_nmpc_moves_the_same_without_daqp(monkeypatch):
    scenario = load_scenario("seborg-nmpc", ["controller.law.high.temperature=368"])
    with_it = simulate(scenario)
    monkeypatch.setattr(quadratic, "daqp", None)
    without = simulate(scenario)
    assert with_it["diagnostic.active_input_limits"].any()
    assert with_it["diagnostic.active_soft_limits"].any()
    for name in (name for name in with_it if name.startswith(("mv.", "diagnostic.plan_age"))):
        assert without[name] == pytest.approx(with_it[name], rel=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_scipy_finds_what_daqp_finds_or_fails_with_it(seed, monkeypatch):
    chance = np.random.default_rng(seed)
    root, rows = chance.normal(size=(6, 6)), chance.normal(size=(9, 6))
    bottom = chance.normal(size=9) - 1
    top = np.where(chance.random(9) < 0.2, np.inf, bottom + 1)

    def solved():
        try:
            solution, multipliers = quadratic.solve(root @ root.T + np.eye(6), rows, top, bottom)
        except ArithmeticError:
            return []
        return [*solution, *(multipliers != 0).astype(float)]

    expected = solved()
    monkeypatch.setattr(quadratic, "daqp", None)
    assert solved() == pytest.approx(expected, abs=1e-6)
