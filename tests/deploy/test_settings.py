"""What Compose and systemd would start, checked with neither running."""

import configparser
import importlib.metadata
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import typer.main
from hatchling.metadata.core import ProjectMetadata
from hatchling.plugin.manager import PluginManager
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from cstr_core.errors import UserError
from cstr_hil.cli import app
from tests.deploy.stack import DEPLOY, example_settings, read_yaml, script
from tests.peers.outside import ROOT, program

COMPOSE = ROOT / "docker-compose.yml"
WIDE = {"CSTR_HIL_HOST": "0.0.0.0"}
LOGINS = {"CSTR_HIL_USERS": "/state/users.toml", "CSTR_HIL_PLANT_USER": "controller"}
OPT_OUT = {"CSTR_HIL_ALLOW_INSECURE": "true"}
IMAGE_PLATFORM = {
    "sys_platform": "linux",
    "platform_system": "Linux",
    "os_name": "posix",
    "python_version": "3.11",
    "python_full_version": "3.11.13",
    "extra": "",
}


def parsed(arguments):
    """The options as the real command understands them."""
    command = typer.main.get_command(app).commands[arguments[0]]
    return command.make_context(arguments[0], arguments[1:]).params


def in_container(service, settings):
    command = read_yaml(COMPOSE)["services"][service]["command"]
    command_line = script("docker/entrypoint.py")["command_line"]
    return parsed(command_line(command, example_settings() | settings))


def test_the_example_shows_every_setting_with_its_default():
    defaults = set(re.findall(r"\$\{(\w+):-([^}]*)\}", COMPOSE.read_text()))
    assert defaults == set(example_settings().items())


def test_images_are_pinned_and_ports_are_on_loopback():
    services = read_yaml(COMPOSE)["services"].values()
    images = [service["image"] for service in services if "build" not in service]
    images += re.findall(r"^FROM (\S+)", (DEPLOY / "docker" / "Dockerfile").read_text(), re.M)
    assert len(images) == 4
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)
    for port in (port for service in services for port in service["ports"]):
        assert re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", port).startswith("127.0.0.1:")


def test_the_pins_satisfy_the_project_and_each_other():
    lines = (DEPLOY / "requirements.txt").read_text().splitlines()
    pins = dict(re.fullmatch(r"([a-z0-9-]+)==([\w.]+)", line).groups() for line in lines[1:])
    needed = ProjectMetadata(str(ROOT), PluginManager()).core.dependencies.copy()
    for installed in importlib.metadata.distributions():
        if pins.get(canonicalize_name(installed.name)) == installed.version:
            needed += installed.requires or []
    for requirement in map(Requirement, needed):
        if requirement.marker is None or requirement.marker.evaluate(IMAGE_PLATFORM):
            pin = pins.get(canonicalize_name(requirement.name))
            assert pin, f"{requirement} is not pinned"
            assert requirement.specifier.contains(pin), f"{requirement} is pinned at {pin}"


@pytest.mark.parametrize("service", ["plant", "plant-only", "controller"])
def test_the_limits_for_real_time_can_be_raised(service):
    limits = read_yaml(COMPOSE)["services"][service]["ulimits"]
    assert limits == {"rtprio": "${CSTR_HIL_RTPRIO:-0}", "memlock": "${CSTR_HIL_MEMLOCK:-65536}"}


def test_only_the_full_stack_waits_for_a_controller():
    assert in_container("plant", {})["wait_for_controller"]
    assert not in_container("plant-only", {})["wait_for_controller"]


def test_scenario_protocol_and_options_reach_the_controller():
    settings = {"CSTR_HIL_SCENARIO": "my tank.toml", "CSTR_HIL_PROTOCOL": "modbus"}
    settings["CSTR_HIL_OPTIONS"] = "--speed 10 --set 'controller.sample_time=2 s'"
    options = in_container("controller", settings)
    assert (options["scenario"], options["plant"]) == ("my tank.toml", "modbus://plant:5020")
    assert (options["speed"], *options["overrides"]) == (10, "controller.sample_time=2 s")


@pytest.mark.parametrize("service", ["plant", "plant-only", "controller"])
def test_wider_ports_need_logins_or_the_opt_out(service):
    assert in_container(service, {})["allow_insecure"]
    assert in_container(service, WIDE | OPT_OUT)["allow_insecure"]
    guarded = in_container(service, WIDE | LOGINS)
    assert (guarded["allow_insecure"], str(guarded["users"])) == (False, "/state/users.toml")
    for host in ("0.0.0.0", "192.0.2.7", "[::]", ""):
        with pytest.raises(UserError, match="CSTR_HIL_USERS"):
            in_container(service, {"CSTR_HIL_HOST": host})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"CSTR_HIL_PROTOCOL": "opc-ua"}, "did you mean 'opcua'"),
        (WIDE | {"CSTR_HIL_ALLOW_INSECURE": "no"}, "CSTR_HIL_ALLOW_INSECURE: unknown value"),
        ({"CSTR_HIL_OPTIONS": "--set 'a"}, "CSTR_HIL_OPTIONS: no closing quotation"),
        (WIDE | LOGINS | {"CSTR_HIL_PROTOCOL": "modbus"}, "Modbus has no logins"),
        ({"CSTR_HIL_USERS": "users.toml"}, "set CSTR_HIL_PLANT_USER"),
    ],
)
def test_a_mistaken_setting_is_named(settings, message):
    with pytest.raises(UserError, match=message):
        in_container("controller", settings)


def grafana_logins(settings):
    """Whether strangers may look and the admin's password, or None if it would not start."""
    names = ["GF_AUTH_ANONYMOUS_ENABLED", "GF_SECURITY_ADMIN_PASSWORD"]
    result = subprocess.run(
        [program("sh"), DEPLOY / "grafana" / "start.sh", "printenv", *names],
        env=example_settings() | settings | {"PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
        check=False,
    )
    return None if "CSTR_HIL_GRAFANA_PASSWORD" in result.stderr else result.stdout.split()


def test_grafana_never_has_a_known_password():
    on_loopback, opted_out = grafana_logins({}), grafana_logins(WIDE | OPT_OUT)
    assert on_loopback[0] == opted_out[0] == "true"
    assert on_loopback[1] != opted_out[1]
    assert len(on_loopback[1]) == 32
    assert grafana_logins(WIDE) is None
    assert grafana_logins(WIDE | {"CSTR_HIL_GRAFANA_PASSWORD": "admin"}) is None
    assert grafana_logins(WIDE | {"CSTR_HIL_GRAFANA_PASSWORD": "$ecret*1"}) == ["false", "$ecret*1"]


@pytest.mark.parametrize("service", ["plant", "controller"])
def test_systemd_units(service, tmp_path):
    text = (DEPLOY / "systemd" / f"cstr-hil-{service}.service").read_text()
    settings = dict(re.findall(r'^Environment="?(\w+)=([^"\n]*)', text, re.M))
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read_string(text)
    line = re.sub(r"\$\{?(\w+)\}?", lambda m: settings.get(m[1], ""), unit["Service"]["ExecStart"])
    executable, *arguments = shlex.split(line)
    assert arguments[0] == service
    assert str(parsed(arguments)["state_dir"]) == f"/var/lib/{unit['Service']['StateDirectory']}"

    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    copy = tmp_path / f"cstr-hil-{service}.service"
    copy.write_text(text.replace(executable, sys.executable))
    command = ["systemd-analyze", "verify", copy]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    # A misspelt key is only a warning, which names the unit.
    assert (result.returncode, copy.name in result.stderr) == (0, False), result.stderr
