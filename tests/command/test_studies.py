import csv
import math
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from cstr_core.errors import UserError
from cstr_hil import load_scenario, simulate
from cstr_hil.scenario.simulation import Run
from cstr_hil.studies.indices import input_indices, output_indices
from cstr_hil.studies.report import line
from cstr_hil.studies.sweep import plan_cases, prepare, scenario_of
from cstr_hil.studies.variation import Variation
from cstr_hil.studies.workers import on_local_cores
from tests.live.harness import sets, wait_for
from tests.marks import slow


def read_csv(name):
    with Path(name).open() as file:
        return list(csv.DictReader(file))


def test_indices_of_an_exponential_are_the_closed_forms():
    hours = np.linspace(0, 20, 200_001)
    ones = np.ones_like(hours)
    columns = {
        "time": 3600 * hours,
        "state.cb": 1 - np.exp(-hours),
        "reference.cb": ones,
        "sp.cb": ones,
        "mv.dilution_rate": np.clip(60 * np.sin(np.pi * hours / 10), 0, 60),
    }
    run = Run(dict.fromkeys(columns, ""), np.column_stack(list(columns.values())), [])
    scenario = load_scenario("vdv-seom")
    expected = (1, 0.25, 0, math.log(50), 0, None, None)
    assert output_indices(scenario, run, "cb") == pytest.approx(expected, abs=2e-4)
    assert input_indices(scenario, run, "dilution_rate") == pytest.approx((120, 10), abs=1e-3)


def test_a_thinned_curve_keeps_its_spikes():
    y = np.zeros(1_000_000)
    y[123_457], y[765_431] = 5, -7
    drawn = line("y", np.arange(len(y), dtype=float), y, "red")["y"]
    assert (min(drawn), max(drawn)) == (-7, 5)
    assert len(drawn) < 4000


@pytest.mark.slow
def test_compare_sets_a_scenarios_laws_side_by_side(cli):
    shown = cli("compare", "exothermic-sitsmc", "--csv", "indices.csv").out
    itse = {
        row["run"]: float(row["value"]) for row in read_csv("indices.csv") if row["index"] == "itse"
    }
    assert itse["sitsmc"] < itse["fitsmc"] < itse["ismc"]
    assert f"{itse['ismc']:.4g}" in shown


@pytest.mark.slow
def test_the_same_seed_gives_the_same_bytes_in_another_process(cli):
    arguments = ["compare", "isothermal-2dof-noise", "--until", "5 min", "--report"]
    cli(*arguments, "a.html")
    subprocess.run([sys.executable, "-m", "cstr_hil", *arguments, "b.html"], check=True)
    cli(*arguments, "c.html", *sets("seed=99"))
    a, b, c = (Path(f"{name}.html").read_bytes() for name in "abc")
    assert a == b != c


def test_a_report_is_self_contained_and_keeps_text_as_text(cli):
    cli("new", "--from", "vdv-seom")
    hostile = "</script><img src=x onerror=alert(1)>"
    model = Path("model.toml")
    model.write_text(
        model.read_text().replace("Concentration of B", hostile).replace("mol/L", "<b>")
    )
    cli("simulate", "scenario.toml", "--until", "1 min", "--report", "r.html")
    page = Path("r.html").read_text()
    body = page.partition("<body>")[2]
    assert "&lt;/script&gt;&lt;img" in body
    assert not re.search(r"<img|<b>|\\u003cb\\u003e", body)
    assert not re.search(r"<(script|link)[^>]* (src|href)=", page[:2000] + body)
    assert body.count("<script>draw(") >= 4
    assert "showSendToCloud: false" in page[-len(body) - 500 :]


@pytest.mark.parametrize(
    "name", ["vdv-seom", "cooled-observer", *slow("jacketed-mvpid", "series-2dof")]
)
def test_a_design_pasted_into_the_scenario_gives_the_same_run(cli, name):
    shown = cli("design", name, "--report", "design.html").out
    pasted = tomllib.loads(shown[shown.index("# To paste") :])["controller"]
    original = load_scenario(name)
    first, second = (simulate(s, "3 min") for s in (original, original.with_controller(**pasted)))
    assert all(np.allclose(first[column], second[column], rtol=1e-9) for column in first)
    assert "Poles and zeros" in Path("design.html").read_text()


def test_design_shows_the_papers_figures(cli):
    shown = cli("design", "--vary", "side_reaction=0.1..0.3", "--vary", "flow_error=0.1..0.3").out
    for figure in ("19.5218", "-11.167, +122.68", "-0.00062415, -0.002599", "non-minimum phase"):
        assert figure in shown
    assert re.search(r"shifts needed +0", shown)


SWEEP = ["sweep", "--until", "30 min", "--vary", "k10=[0.4e12, 1.287e12]"]
SWEEP += ["--vary", "plant.sensors.cb.noise=0..0.002", "--vary", "controller.sample_time=1s..2s"]


def test_a_sweep_counts_what_held_and_its_worst_case_can_be_run(cli):
    shown = cli(
        *SWEEP, "--grid", 2, "--csv", "s.csv", "--worst", "w.toml", "--report", "s.html"
    ).out
    rows = read_csv("s.csv")
    # With k10 that low, no flow gives 0.9 mol/L of B.
    assert [row["outcome"] == "held" for row in rows] == [False] * 4 + [True] * 4
    assert "4 of 8 runs held the setpoint (50 %)" in shown
    assert "keeps cb within 0.01 mol/L of the setpoint" in shown
    run = simulate(load_scenario("w.toml"))
    miss = np.abs(run["state.cb"] - 0.9)[run["time"] >= 0.8 * run["time"][-1]].max() / 0.01
    assert miss == pytest.approx(
        max(float(row["miss"]) for row in rows if row["outcome"] != "held")
    )


def test_a_run_that_diverges_or_is_refused_is_a_result(cli):
    cli("new", "--from", "isothermal-2dof")
    model = Path("model.toml")
    text = model.read_text().replace("[parameters]", "[parameters]\nrunaway = {value = 0, low = 0}")
    model.write_text(re.sub(r'(?m)^ca = "', 'ca = "runaway * ca^3 + ', text))
    arguments = ["--vary", "runaway=[0, 5, -1]", "--grid", 2, "--until", "20 min", "--csv", "s.csv"]
    cli("sweep", "scenario.toml", *arguments)
    assert [row["outcome"] for row in read_csv("s.csv")] == ["held", "diverged", "refused"]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(cli):
    distributed = pytest.importorskip("distributed")
    arguments = [*SWEEP, "--runs", "24", "--csv"]
    cli(*arguments, "local.csv", "--jobs", 1)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address, scheduler = cluster.scheduler_address, cluster.scheduler
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        worker += ["--nthreads=1", "--host=127.0.0.1", "--no-dashboard", "--name"]
        sweep = [sys.executable, "-m", "cstr_hil", *arguments, "dask.csv", "--scheduler", address]
        started = [subprocess.Popen([*worker, name]) for name in ("doomed", "spared")]
        try:
            wait_for(lambda: len(scheduler.workers) == 2, "both workers")
            doomed = next(state for state in scheduler.workers.values() if state.name == "doomed")
            started.append(subprocess.Popen(sweep))
            wait_for(lambda: doomed.processing and scheduler.task_groups, "work on the worker")
            started[0].kill()
            assert started[2].wait() == 0
            assert len(scheduler.workers) == 1
        finally:
            for process in started:
                process.kill()
                process.wait()
    assert Path("dask.csv").read_bytes() == Path("local.csv").read_bytes()


ENDLESS_WORK = """
import os, signal
from cstr_hil.studies.workers import on_local_cores

def work(item):
    if item == 1:
        os.kill(os.getppid(), signal.SIGINT)
    signal.pause()

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    list(on_local_cores(work, range(50), jobs=2))
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must be forked")
def test_ctrl_c_does_not_wait_for_the_runs_in_hand():
    command = [sys.executable, "-c", ENDLESS_WORK]
    ended = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert (ended.stdout, ended.stderr) == ("stopped\n", "")


def test_runs_at_other_sample_times_are_equally_long():
    built_in = load_scenario("vdv-seom")
    endless = built_in.with_table({k: v for k, v in built_in.table.items() if k != "until"})
    variations = [Variation("controller.sample_time", listed=("0.5 s", "4 s"))]
    base = prepare(endless, variations, None)
    ends = [scenario_of(base, case).until for case in plan_cases(variations, 1, 2, seed=0)]
    assert ends == [endless.until] * 2


@pytest.mark.parametrize("key", ["controller.law.kind", "controller.alternatives.1.boundary_layer"])
def test_a_varied_key_finds_the_alternatives_as_set_does(key):
    own = ['controller.alternatives=[{kind="ismc", boundary_layer=0.321}]']
    value = "ismc" if key.endswith("kind") else 0.123
    variations = [Variation(key, listed=(value,))]
    base = prepare(load_scenario("exothermic-sitsmc", own), variations, None)
    (case,) = plan_cases(variations, 1, None, seed=0)
    expected = load_scenario("exothermic-sitsmc", [*own, f"{key}={value}"])
    assert scenario_of(base, case).table["controller"] == expected.table["controller"]


def test_workers_do_each_item_once_and_a_dead_one_is_reported():
    assert sorted(on_local_cores(abs, range(-7, 0), jobs=3)) == list(range(1, 8))
    with pytest.raises(UserError, match="try fewer --jobs"):
        list(on_local_cores(os._exit, [9, 9], jobs=2))
