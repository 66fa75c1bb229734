import pytest
from typer.testing import CliRunner

from cstr_core.errors import UserError
from cstr_hil import load_scenario, simulate
from cstr_hil.cli import app
from tests.recording.logs import report_text
from tests.recording.rig import Rig, rows_of


def run(*arguments):
    return CliRunner().invoke(app, ["replay", *map(str, arguments)], catch_exceptions=False)


def test_a_simulations_csv_is_a_log_that_needs_no_map(tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    truth = simulate(load_scenario("cooled-observer", ["controller.sample_time=30 s"]))
    truth.write_csv(log)
    with pytest.raises(UserError, match="give --scenario"):
        run(log)
    with pytest.raises(UserError, match="is the file to replay"):
        run(log, "--scenario", "cooled-observer", "--csv", log)
    assert "181 rows over 1.5 h" in run(log, "--scenario", "cooled-observer", "--csv", out).stdout
    last = rows_of(out)[-1]
    assert float(last["estimate.ca"]) == pytest.approx(truth["state.ca"][-1], rel=0.002)
    assert float(last["estimate.heat_of_reaction"]) == pytest.approx(-90712 * 1.1, rel=0.002)


def test_the_report_leads_with_what_another_law_changes_and_names_both(tmp_path):
    path, page = tmp_path / "run.csv", tmp_path / "run.html"
    with Rig(path) as rig:
        rig.write({"sp.cb": 1.1})
        rig.scan(5)
    run(path, "--set", "controller.law.kind=pid", "--report", page)
    text = report_text(page)
    assert text.startswith("Replay of run.csv The other controller's outputs differ: mv.dilution")
    assert "estimates are the same as the recorded ones" in text
    assert "law pid (recorded with " in text
    assert "--set controller.law.kind=pid" in text


def test_a_recording_with_a_logs_options_is_named_as_one(tmp_path):
    with Rig(tmp_path / "run.csv") as rig:
        rig.scan(2)
    with pytest.raises(UserError, match="is a recording; leave out --map"):
        run(tmp_path / "run.csv", "--map", "time=time")


def test_only_a_failure_to_reproduce_exits_with_1(tmp_path):
    path = tmp_path / "run.csv"
    with Rig(path) as rig:
        rig.scan(3)
        rig.write({"sp.cb": 1.1})
        rig.scan(3)
    other = run(path, "--set", "controller.law.kind=kanter")
    assert (other.exit_code, "open loop" in other.stdout) == (0, True)
    path.write_text(path.read_text().replace("sp.cb=1.1", "sp.cb=1.2"))
    edited = run(path)
    assert (edited.exit_code, "3 of them differ" in edited.stdout) == (1, True)
