"""Our controller on the two tanks of docs/your-plant.md, which share no code with it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from opcua_config.certificates import CLIENT, CertificateStore
from tests.live.harness import MANUAL, PROTOCOLS, sets, wait_for
from tests.peers.outside import ROOT, Tank, node_script, running

pytestmark = pytest.mark.slow

# The tanks' steady state for 0.8 mol/L: feed / 10 L * (2 - 0.8) = 0.6 * 0.8.
STEADY_FEED = 4000  # mL/s
PATIENT = sets("controller.link.timeout=5 s")


@pytest.fixture(params=PROTOCOLS)
def protocol(request):
    return request.param


@pytest.fixture
def scenario(protocol):
    return str(ROOT / "deploy" / "scenarios" / f"tank-{protocol}.toml")


@pytest.fixture
def tank(protocol, bench):
    port = bench.port("plant", protocol)
    command = [sys.executable, "-m", "tests.peers.modbus_tank", port]
    if protocol == "opcua":
        command = [*node_script("opcua_tank.js"), port, bench.folder / "tank"]
        # node-opcua is slow to notice a certificate that is added while it runs.
        trusted = bench.folder / "tank" / "server" / "trusted" / "certs"
        trusted.mkdir(parents=True)
        (trusted / "ours.der").write_bytes(CertificateStore(bench.folder).identity(CLIENT).der)
    with running(command, bench.folder / "tank.log") as printed:
        yield Tank(printed)


def check(scenario, tank, *options):
    """The exit status, each tag's row, and the errors."""
    command = [sys.executable, "-m", "cstr_hil", "check", scenario, "--plant", tank.url, *options]
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
    rows = {line.split()[0]: line for line in result.stdout.splitlines() if line}
    return result.returncode, rows, result.stderr


def test_check_then_shadow_then_control(bench, tank, scenario, protocol):
    """One test, in the page's order, since node-opcua's server is slow to start."""
    with ThreadPoolExecutor() as pool:
        checks = pool.submit(check_the_map, tank, scenario, protocol)
        run_in_shadow_mode(bench, tank, scenario)
        checks.result()
    assert tank.writes == []
    close_the_loop(bench, tank, scenario, protocol)


def check_the_map(tank, scenario, protocol):
    status, rows, errors = check(scenario, tank)
    assert status == 0, errors
    for tag, value in (("pv.ca", 0.5), ("pv.temperature", 308.15), ("mv.feed", 2)):
        assert float(rows[tag].split()[-2]) == pytest.approx(value)

    mistake, hint = {
        "opcua": ("node_id=nsu=urn:example:tank;s=AT101.pV", "did you mean"),
        "modbus": ("address=101", "address = 100"),
    }[protocol]
    status, rows, _ = check(scenario, tank, *sets(f"controller.link.pv.ca.{mistake}"))
    assert status == 2
    assert hint in rows["pv.ca"]
    assert rows["pv.temperature"].endswith(" ok")


def run_in_shadow_mode(bench, tank, scenario):
    shadow = bench.run("controller", scenario, "--plant", tank.url, "--shadow", *PATIENT)
    controller = bench.tag_client("controller", scenario)
    controller.wait_for("mv.feed", lambda feed: feed > 2.1)
    assert controller["pv.ca"] == pytest.approx(0.5)
    assert controller["applied.feed"] == 2
    assert shadow.stop() == 0


def close_the_loop(bench, tank, scenario, protocol):
    options = [*PATIENT, "--state-dir", bench.folder]
    if protocol == "opcua":
        options += sets("opcua.encryption=required")
    bench.run("controller", scenario, "--plant", tank.url, *options)
    if protocol == "opcua":
        store = bench.folder / "opcua"
        (theirs,) = wait_for(lambda: [*store.glob("rejected/*.der")], "the tank's certificate")
        assert tank.writes == []
        theirs.rename(store / "trusted" / theirs.name)

    def settled():
        last = tank.writes[-10:]
        return len(last) == 10 and all(
            abs(write["concentration"] - 800) < 4 and abs(write["feed"] - STEADY_FEED) < 40
            for write in last
        )

    wait_for(settled, "the tank to settle")
    controller = bench.tag_client("controller", scenario)
    controller["mode"] = MANUAL
    controller["manual.feed"] = 1.25
    wait_for(lambda: tank.writes[-1]["feed"] == 1250, "the manual output")
