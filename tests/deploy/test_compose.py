"""docker-compose.yml on a real engine. Grafana is left out: not every engine can have it."""

import asyncio
import os
import secrets
import shutil
import socket
import subprocess

import asyncua
import pytest
from asyncua import ua
from asyncua.sync import Client

from tests.deploy.stack import DEPLOY, ask_prometheus
from tests.live.harness import AUTO, MANUAL, PORTS, http_get, wait_for
from tests.peers.outside import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def answers(*command):
    if not shutil.which(command[0]):
        return False
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


@pytest.fixture(scope="module")
def compose_command():
    if not answers("docker", "info"):
        pytest.skip("no Docker engine answers")
    known = (["docker", "compose"], ["docker-compose"])
    command = next((each for each in known if answers(*each, "version")), None)
    if command is None:
        pytest.skip("Docker Compose is not installed")
    command += ["--project-name", f"cstr-hil-test-{secrets.token_hex(4)}"]
    command += ["--file", str(ROOT / "docker-compose.yml"), "--profile", "plant-only"]
    yield command
    # Only now, so that the tests share one build.
    subprocess.run([*command, "down", "--rmi", "local"], capture_output=True, check=True)


class Stack:
    """The services, published on the bench's ports and set up by an env file."""

    def __init__(self, command, bench):
        self._file = bench.folder / "env"
        self._command = [*command, "--env-file", self._file]
        with (
            socket.create_server(("127.0.0.1", 0)) as one,
            socket.create_server(("127.0.0.1", 0)) as other,
        ):
            self.prometheus_port, self.alertmanager_port = (
                one.getsockname()[1],
                other.getsockname()[1],
            )
        self._ports = {
            "PROMETHEUS_PORT": self.prometheus_port,
            "ALERTMANAGER_PORT": self.alertmanager_port,
        }
        self._ports |= {
            f"{service}_{interface}_PORT".upper(): bench.port(service, interface)
            for service, interfaces in PORTS.items()
            for interface in interfaces
        }
        self.configure()

    def configure(self, **settings):
        lines = (f"CSTR_HIL_{key}={value}\n" for key, value in (self._ports | settings).items())
        self._file.write_text("".join(lines))

    def __call__(self, *arguments, text="", status=0):
        result = subprocess.run(
            [*self._command, *arguments],
            cwd=ROOT,
            env={k: v for k, v in os.environ.items() if not k.startswith("CSTR_HIL_")}
            | {"COMPOSE_HTTP_TIMEOUT": "600"},
            input=text,
            capture_output=True,
            text=True,
            check=False,
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout if status == 0 else result.stdout + result.stderr

    def wait_until_healthy(self, service):
        inspect = ["docker", "inspect", "-f", "{{.State.Health.Status}}"]
        inspect.append(self("ps", "-q", service).strip())
        wait_for(lambda: subprocess.check_output(inspect).strip() == b"healthy", service, 300)

    def wait_until_scraped(self, query):
        def found():
            data = ask_prometheus(self.prometheus_port, "query", {"query": query})
            return data and data["result"]

        wait_for(found, query)


@pytest.fixture
def stack(compose_command, bench):
    started = Stack(compose_command, bench)
    yield started
    print(started("logs", "--no-color", "--tail", "40"))
    started("down", "--volumes", "--remove-orphans")


def advertised_endpoints(url):
    return asyncio.run(asyncua.Client(url, timeout=30).connect_and_get_server_endpoints())


def test_the_full_stack(stack, bench):
    stack("up", "-d", "plant", "controller", "prometheus")
    for service in ("plant", "controller", "prometheus"):
        stack.wait_until_healthy(service)
    assert stack("exec", "-T", "controller", "id", "-u").strip() == "10001"
    stack.wait_until_scraped("abs(cstr_controller_error) < 0.01 and on() cstr_plant_speed == 60")
    assert ask_prometheus(stack.prometheus_port, "rules")["groups"][0]["name"] == "cstr-hil"

    for service in PORTS:
        url = bench.url(service, "opcua")
        (endpoint,) = advertised_endpoints(url)
        assert endpoint.EndpointUrl == url
        with Client(endpoint.EndpointUrl, timeout=30) as client:
            assert 0.5 < client.get_node("ns=2;s=pv.cb").read_value() < 1.5
        assert bench.tag_client(service)["test_float"] == pytest.approx(123.456)

    status, truth = http_get(f"{bench.url('controller', 'http')}/api/v1/plant/loops/1/values")
    assert (status, "state.ca" in truth) == (200, True), "the instructor's panel"

    controller = bench.tag_client("controller")
    controller["sp.cb"] = 0.95
    stack("up", "-d", "--no-deps", "--force-recreate", "controller")
    stack.wait_until_healthy("controller")
    assert controller["sp.cb"] == pytest.approx(0.95)
    controller.wait_for("actual_mode", AUTO)


def test_alertmanager_starts_with_no_receiver_and_hears_from_prometheus(stack):
    stack("up", "-d", "prometheus", "alertmanager")
    stack.wait_until_healthy("alertmanager")
    assert "alerts reach nobody" in stack("logs", "alertmanager")
    alerts = f"http://127.0.0.1:{stack.alertmanager_port}/api/v2/alerts"
    wait_for(lambda: "cstr-controller does not answer" in http_get(alerts)[1], "the alert")


def test_own_files_over_modbus_and_the_plant_alone(stack, bench):
    folder = bench.folder / "mine"
    folder.mkdir(mode=0o755)
    shutil.copy(DEPLOY / "scenarios" / "tank.toml", folder)
    scenario = (DEPLOY / "scenarios" / "tank-modbus.toml").read_text().partition("# Our value")[0]
    (folder / "mine.toml").write_text(scenario)
    stack.configure(FOLDER=folder, SCENARIO="mine.toml", PROTOCOL="modbus", OPTIONS="--speed 2")

    stack("up", "-d", "plant-only", "prometheus")
    stack.wait_until_scraped("cstr_plant_process_time_seconds > 0 and cstr_plant_speed == 2")
    stack("down")

    stack("up", "-d", "plant", "controller")
    stack.wait_until_healthy("controller")
    plant = bench.tag_client("plant", str(folder / "mine.toml"))
    plant.wait_for("pv.ca", lambda ca: abs(ca - 0.8) < 0.002)
    assert "modbus://plant:5020" in stack("logs", "controller")


def test_wider_ports_need_logins(stack, bench):
    """The services are told of a wide address, but nothing is published on one."""
    wide = "CSTR_HIL_HOST=0.0.0.0"
    assert "set CSTR_HIL_USERS" in stack("run", "--rm", "-T", "-e", wide, "plant", status=2)

    add_user = ["user", "/state/users.toml", "controller", "--role", "operator"]
    stack("run", "--rm", "-T", "plant", *add_user, text="a long password\n")
    login = {"PLANT_USER": "controller", "PLANT_PASSWORD": "a long password"}
    stack.configure(USERS="/state/users.toml", **login)
    for service in PORTS:
        stack("run", "-d", "--no-deps", "--service-ports", "--use-aliases", "-e", wide, service)
    wait_for(lambda: http_get(f"{bench.url('controller', 'http')}/readyz")[0] == 200, "a link", 300)
    for service in PORTS:
        modes = [each.SecurityMode for each in advertised_endpoints(bench.url(service, "opcua"))]
        assert modes == [ua.MessageSecurityMode.SignAndEncrypt]
    assert bench.tag_client("controller").write("mode", MANUAL) == 1
