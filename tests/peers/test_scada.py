"""Both services, worked as a SCADA would by mbpoll (libmodbus) and by node-opcua's client."""

import base64
import contextlib

import pytest
import tomli_w

from controller_service.supervisor.tags import controller_tags
from cstr_core.runtime.access import hash_password
from cstr_core.tags.table import AlarmState
from cstr_hil.scenario.scenario import open_scenario
from tests.live.harness import AUTO, MANUAL, sets, wait_for
from tests.peers.outside import NodeClient, PeerError, mbpoll_on_port, program

pytestmark = pytest.mark.slow

ALARM = "alarm.cb.bad_signal"
# A loaded machine must not look like a lost link, which would change the mode under the test.
STEADY = [
    *("--speed", "20"),
    *sets("controller.link.timeout=10 s", "controller.link.stale_after=30 s"),
    *sets("plant.watchdog=false"),
]
LOGINS = {"shift": ("operator", "shift's password"), "guest": ("viewer", "guest's password")}


def test_mbpoll(bench):
    """The references are written out: they are public, and the docs print them."""
    program("mbpoll")
    bench.run("up", "--protocol", "modbus", *STEADY)
    bench.wait_until_ready()
    plant, controller = bench.port("plant", "modbus"), bench.port("controller", "modbus")

    def until(port, options, wanted):
        wait_for(lambda: mbpoll_on_port(port, options) == [wanted], f"{options} to read {wanted}")

    for port in (plant, controller):
        assert mbpoll_on_port(port, "-B -t 3:float -r 5") == [123.456]
        assert 0.5 < mbpoll_on_port(port, "-B -t 3:float -r 21")[0] < 1.5
    assert mbpoll_on_port(controller, "-B -t 4:float -r 21", "0.95") == []
    until(controller, "-B -t 3:float -r 141", 0.95)
    assert "Illegal data value" in mbpoll_on_port(controller, "-B -t 4:float -r 21", "5")

    assert mbpoll_on_port(controller, "-t 4 -r 1", str(MANUAL)) == []
    assert mbpoll_on_port(controller, "-B -t 4:float -r 41", "25") == []
    until(plant, "-B -t 3:float -r 101", 25)
    assert mbpoll_on_port(controller, "-t 4 -r 1", str(AUTO)) == []
    until(controller, "-t 3 -r 9", AUTO)

    assert mbpoll_on_port(plant, "-t 0 -r 209", "1") == []
    until(controller, "-t 3 -r 671", AlarmState.UNACKNOWLEDGED)
    assert mbpoll_on_port(controller, "-t 0 -r 46", "1") == []
    until(controller, "-t 3 -r 671", AlarmState.ACKNOWLEDGED)
    assert mbpoll_on_port(plant, "-t 0 -r 209", "0") == []
    until(controller, "-t 3 -r 671", AlarmState.NORMAL)


@pytest.fixture
def clients(tmp_path):
    """One for the plant and one for the controller."""
    with contextlib.ExitStack() as stack:
        yield {
            service: stack.enter_context(contextlib.closing(NodeClient(tmp_path / service)))
            for service in ("plant", "controller")
        }


def test_node_opcua_without_encryption(bench, clients):
    bench.run("up", *STEADY)
    bench.wait_until_ready()
    for service, client in clients.items():
        assert client("connect", bench.url(service, "opcua"), False) == "None"
    operate(**clients)


def test_node_opcua_with_encryption_and_logins(bench, clients):
    users = {
        name: {"role": role, "password_hash": hash_password(password)}
        for name, (role, password) in LOGINS.items()
    }
    (bench.folder / "users.toml").write_text(tomli_w.dumps({"users": users}))
    operator, viewer = (("shift", LOGINS["shift"][1]), ("guest", LOGINS["guest"][1]))
    bench.run(
        *("up", *STEADY, "--users", "users.toml", "--state-dir", "state"),
        *sets("opcua.encryption=required"),
        env={"CSTR_HIL_PLANT_USER": operator[0], "CSTR_HIL_PLANT_PASSWORD": operator[1]},
    )
    bench.wait_until_ready()
    store = bench.folder / "state" / "opcua"
    for service, client in clients.items():
        url = bench.url(service, "opcua")
        client("trust", base64.b64encode((store / "own" / f"{service}.der").read_bytes()).decode())
        with pytest.raises(PeerError):
            client("connect", url, True, *operator)
        (rejected,) = (store / "rejected").iterdir()
        rejected.rename(store / "trusted" / rejected.name)
        with pytest.raises(PeerError):
            client("connect", url, False, *operator)
        with pytest.raises(PeerError, match="BadUserAccessDenied"):
            client("connect", url, True, operator[0], viewer[1])
        client("connect", url, True, *viewer)
        tag = {"plant": "pause", "controller": "acknowledge_all"}[service]
        assert client("write", tag, True) == "BadUserAccessDenied"
        assert client("connect", url, True, *operator) == "SignAndEncrypt"
    operate(**clients)


def operate(plant, controller):
    scenario = open_scenario("vdv-seom", [])
    tables = {plant: scenario.reactor().tags, controller: controller_tags(scenario.loop_config)}
    for client, tags in tables.items():
        found = client("browse")
        assert set(found.values()) == {f"ns=2;s={tag.name}" for tag in tags}
        assert found["/loop1/pv/pv.cb"] == "ns=2;s=pv.cb"
        client("subscribe", "pv.cb")
        wait_for(lambda client=client: len(client("notified", "pv.cb")) > 2, "changes of pv.cb")
        assert all(
            0.5 < cb < 1.5 and status == "Good" for cb, status in client("notified", "pv.cb")
        )

    controller("subscribe", "reference.cb")
    assert controller("write", "sp.cb", 0.95) == "Good"
    wait_for(lambda: [0.95, "Good"] in controller("notified", "reference.cb"), "the setpoint")
    assert controller("write", "sp.cb", 5) == "BadOutOfRange"

    assert controller("write", "mode", MANUAL) == "Good"
    assert controller("write", "manual.dilution_rate", 25) == "Good"
    wait_for(lambda: plant("read", "applied.dilution_rate") == 25, "the manual output")
    assert controller("write", "mode", AUTO) == "Good"
    wait_for(lambda: controller("read", "actual_mode") == AUTO, "Auto")

    def until_the_alarm_is(**state):
        wait_for(lambda: controller("alarms").get(ALARM) == state, f"the alarm to be {state}")

    assert ALARM not in controller("alarms")
    assert plant("write", "sensor.cb.dropout", True) == "Good"
    wait_for(lambda: plant("notified", "pv.cb")[-1][1].startswith("Bad"), "a bad status")
    until_the_alarm_is(active=True, acknowledged=False)
    assert controller("acknowledge", ALARM) == "Good"
    until_the_alarm_is(active=True, acknowledged=True)
    assert controller("read", ALARM) == AlarmState.ACKNOWLEDGED
