import csv
import errno
import io
import json
import os
import socket
from pathlib import Path

import numpy as np
import pytest

from cstr_core.runtime.access import load_users
from cstr_hil import load_scenario, simulate
from tests.live.harness import posix_only, sets


def test_simulate_writes_the_very_numbers_of_the_library(cli):
    cli("simulate", "vdv-seom", "--until", "5 min", "--csv", "run.csv")
    rows = list(csv.DictReader(io.StringIO(Path("run.csv").read_text())))
    run = simulate(load_scenario("vdv-seom"), "5 min")
    assert {"time", "pv.cb", "mv.dilution_rate", "sp.cb", "estimate.ca", "state.ca"} < set(rows[0])
    for name in run:
        assert np.array_equal([float(row[name]) for row in rows], run[name])


def test_a_failed_run_leaves_an_earlier_file_as_it_was(cli):
    Path("run.csv").write_text("earlier")
    cli("simulate", "--until", "soon", "--csv", "run.csv", status=2)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"run.csv": "earlier"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "vdv-soem"], "did you mean 'vdv-seom'?"),
        (["simulate", "x" * 5000], "unknown scenario"),
        (["simulate", "gone.toml"], "cannot read gone.toml: No such file"),
        pytest.param(["simulate", "/dev/null"], "is empty", marks=posix_only),
        (["simulate", "./"], "cannot read"),
        (["simulate", "--csv", "no/such/folder.csv"], f"cannot write {Path('no/such/folder.csv')}"),
        (["simulate", "--csv", "a", "--report", "a"], "the same file name"),
        (["simulate", "--csv", "x" * 300], "cannot write xxx"),
        (["new", "x" * 300], "cannot write in xxx"),
        pytest.param(["user", "x" * 300, "shift"], "cannot write xxx", marks=posix_only),
        (["user", "users.toml", "a b"], "'a b' cannot be a login's name"),
        (["up", "--duration", "5"], "--duration: '5' needs a unit"),
        (["up", "--speed", "-1"], "speed: must be greater"),
        (["up", "--port-offset", "70000"], "past 1-65535"),
        (["plant", "--host", "0.0.0.0"], "--allow-insecure"),
        (["plant", "--users", "gone.toml"], "No such file"),
        (["controller", "--plant", "opc://127.0.0.1:1"], "did you mean 'opc.tcp'?"),
        (["controller", "--plant", "127.0.0.1:1"], "needs a URL"),
        (["controller", "--plant", "opc.tcp://me:secret@127.0.0.1:1"], "must not hold a login"),
        (["new", "--from", "vdv"], "did you mean 'vdv-seom'?"),
        (["sweep"], "every run would be the same"),
        (["sweep", "--vary", "k11=5%"], "unknown parameter 'k11'"),
        (["sweep", "--vary", "k10=2..1"], "from a lower to a higher"),
        (["sweep", "--vary", "d1=5%"], "a share of zero"),
        (["sweep", "--vary", "k10=5%", "--runs", "9999999"], "the limit is 100,000"),
        (["sweep", "--vary", "plant.sensors.cb.nose=0..1", "--jobs", "1"], "did you mean 'noise'?"),
        (["design", "jacketed-mvpid", "--vary", "heat_of_reaction=5%"], "seom-smc"),
    ],
    ids=lambda value: " ".join(value)[:50] if isinstance(value, list) else "",
)
def test_a_mistake_exits_with_2_and_one_line(cli, arguments, message):
    result = cli(*arguments, status=2)
    assert message in result.err
    assert len(result.err.splitlines()) == 1
    assert "secret" not in result.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@posix_only
def test_a_full_device_is_named(cli):
    result = cli("simulate", "--until", "1 s", "--csv", "/dev/full", "--report", "a", status=2)
    assert result.err == "error: cannot write /dev/full or a: No space left on device\n"
    assert not list(Path().iterdir())


@pytest.mark.parametrize("source", ["scenario", "model"])
@pytest.mark.parametrize(
    "command",
    [
        "simulate scenario.toml --csv",
        "simulate scenario.toml --report",
        "compare vdv-seom scenario.toml --csv",
        "design scenario.toml --report",
        "sweep scenario.toml --vary cell_yield=5% --csv",
        "replay log.csv --scenario scenario.toml --csv",
    ],
)
def test_an_output_never_replaces_a_file_that_the_command_reads(cli, command, source):
    cli("new")
    Path("log.csv").write_text("time,pv.biomass\n0,4\n")
    path = Path(f"{source}.toml").absolute()
    before = path.read_bytes()
    result = cli(*command.split(), path, status=2)
    assert result.err == f"error: {path} is the {source} file; write to another\n"
    assert path.read_bytes() == before


def test_the_worst_case_may_replace_the_scenario_but_not_the_model(cli):
    cli("new")
    sweep = ["sweep", "scenario.toml", "--vary", "cell_yield=5%", "--until", "5 min", "--runs", 1]
    assert "is the model file" in cli(*sweep, "--worst", "model.toml", status=2).err
    cli(*sweep, "--jobs", 1, "--worst", "scenario.toml")
    assert "worst case" in load_scenario("scenario.toml").file.description


def test_an_address_that_is_not_yet_assigned_is_worth_another_try(cli, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")

    monkeypatch.setattr(socket.socket, "bind", refuse)
    assert "Cannot assign requested address" in cli("plant", status=75).err


def test_a_busy_port_is_named_and_is_worth_another_try(cli, bench):
    port = bench.port("controller", "modbus")
    with socket.create_server(("127.0.0.1", port)):
        result = cli("up", "--port-offset", bench.offset, status=75)
    assert result.err.startswith(f"error: port {port} (controller, Modbus TCP) is already in use")


def test_list_names_what_is_built_in(cli):
    words = cli("list").out.replace(",", " ").split()
    assert {"vdv-seom", "series-2dof", "two-in-series", "sitsmc", "ekf"} < set(words)


@pytest.mark.parametrize("source", [[], ["--from", "isothermal-2dof"]])
def test_new_writes_files_that_work_and_never_overwrites(cli, source):
    cli("new", "mine", *source)
    assert cli("check", "mine/model.toml").out.endswith("ok\n")
    run = simulate(load_scenario("mine/scenario.toml"))
    error = next(run[name] for name in run if name.startswith("error."))
    assert abs(error[-1]) < 0.01 * np.abs(error).max()
    assert "exists already" in cli("new", "mine", status=2).err
    assert "is a model file" in cli("simulate", "mine/model.toml", status=2).err


def test_the_printed_law_warns_before_it_runs(cli):
    assert "warning: seom-smc-paper" in cli("check", "vdv-seom-paper").err


# Programs are written against these, so they may never move.
RELEASED = {
    "plant": {
        "heartbeat": ("input", 0),
        "map_version": ("input", 2),
        "test_float": ("input", 4),
        "time": ("input", 6),
        "pv.cb": ("input", 20),
        "quality.cb": ("input", 60),
        "applied.dilution_rate": ("input", 100),
        "mv.dilution_rate": ("holding", 0),
    },
    "controller": {
        "actual_mode": ("input", 8),
        "pv.cb": ("input", 20),
        "mv.dilution_rate": ("input", 120),
        "estimate.ca": ("input", 200),
        "alarm.link": ("input", 600),
        "mode": ("holding", 0),
        "law": ("holding", 2),
        "sp.cb": ("holding", 20),
        "manual.dilution_rate": ("holding", 40),
        "acknowledge_all": ("coil", 0),
    },
}


@pytest.mark.parametrize("service", RELEASED)
def test_tags_keep_their_addresses(cli, service):
    tags = {
        tag["name"]: tag for tag in json.loads(cli("tags", "--of", service, "--format", "json").out)
    }
    for name, place in RELEASED[service].items():
        assert (tags[name]["modbus"]["table"], tags[name]["modbus"]["address"]) == place
        assert tags[name]["node_id"] == f"ns=2;s={name}"
    assert [tags["pv.cb"][key] for key in ("unit", "low", "high", "access")] == [
        "mol/L",
        0,
        2,
        "read",
    ]


def test_the_register_list_has_both_numberings_and_no_formula(cli):
    cli("new", "--from", "vdv-seom")
    model = Path("model.toml")
    model.write_text(model.read_text().replace("Concentration of B", "=1+1 [red]"))
    listed = cli("tags", "scenario.toml", "--format", "csv", *sets("modbus.scaled_integers=true"))
    row = next(row for row in csv.DictReader(io.StringIO(listed.out)) if row["name"] == "pv.cb")
    assert (row["address"], row["reference"], row["scaled_address"]) == ("20", "30021", "5010")
    assert row["description"] == "'=1+1 [red]"
    assert "=1+1 [red]" in cli("tags", "scenario.toml").out


def test_user_keeps_only_a_hash_in_a_private_file(cli, monkeypatch):
    for name, role in (("shift", "operator"), ("guest", "viewer")):
        monkeypatch.setattr("sys.stdin", io.StringIO(f"{name}'s password\r\n"))
        cli("user", "users.toml", name, "--role", role)
    path = Path("users.toml")
    users = load_users(path)
    assert users.authenticate("shift", "shift's password") == "operator"
    assert users.authenticate("shift", "guest's password") is None
    assert users.authenticate("admin", "") is None
    assert "s password" not in path.read_text()
    assert path.stat().st_mode & 0o077 == 0 or os.name != "posix"  # Windows has no such modes
    cli("user", path, "guest", "--remove")
    assert list(load_users(path).users) == ["shift"]


def test_user_says_when_a_new_password_changes_the_role(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("a password\n" * 3))
    assert not cli("user", "users.toml", "shift", "--role", "operator").err
    assert not cli("user", "users.toml", "shift", "--role", "operator").err
    result = cli("user", "users.toml", "shift")
    assert result.err == (
        "warning: the role of shift has changed from operator to viewer; "
        "to undo that, run the command again with --role operator\n"
    )
    assert load_users(Path("users.toml")).users["shift"].role == "viewer"


@pytest.mark.parametrize("errors", ["strict", "surrogateescape", None])
def test_user_refuses_a_password_that_cannot_be_read(cli, monkeypatch, errors):
    latin = io.BytesIO("passwörter\n".encode("latin-1"))
    monkeypatch.setattr("sys.stdin", errors and io.TextIOWrapper(latin, "utf-8", errors))
    assert "password" in cli("user", "users.toml", "shift", status=2).err
    assert not list(Path().iterdir())


@pytest.fixture
def log_in(cli, monkeypatch):
    """Sets the controller's login for a users file that has the viewer `guest`."""
    monkeypatch.setattr("sys.stdin", io.StringIO("guest-secret\n"))
    cli("user", "users.toml", "guest")

    def set_login(login):
        for key in ("USER", "USER_FILE", "PASSWORD", "PASSWORD_FILE"):
            monkeypatch.setenv(f"CSTR_HIL_PLANT_{key}", login.get(key, ""))

    return set_login


@pytest.mark.parametrize(
    ("login", "message"),
    [
        ({}, "must log in to the plant"),
        ({"USER": "guest"}, "must log in to the plant"),
        ({"USER": "guest", "PASSWORD_FILE": "gone.txt"}, "cannot read gone.txt"),
        ({"USER": "guest", "PASSWORD": "wrong-secret"}, "match no login in"),
        ({"USER": "nobody", "PASSWORD": "guest-secret"}, "match no login in"),
        ({"USER": "guest", "PASSWORD": "guest-secret"}, "needs an operator"),
    ],
)
def test_up_refuses_a_useless_login_before_it_starts(cli, bench, log_in, login, message):
    log_in(login)
    result = cli("up", "--users", "users.toml", "--port-offset", bench.offset, status=2)
    assert message in result.err
    assert len(result.err.splitlines()) == 1
    assert "secret" not in result.err


def test_a_viewer_is_enough_for_shadow_mode(cli, bench, log_in, monkeypatch):
    started = []
    monkeypatch.setattr("cstr_hil.live.launcher.run_both", lambda *given: started.append(given))
    log_in({"USER": "guest", "PASSWORD": "guest-secret"})
    shadow = sets("controller.link.shadow=true")
    cli("up", "--users", "users.toml", "--port-offset", bench.offset, *shadow)
    assert started
