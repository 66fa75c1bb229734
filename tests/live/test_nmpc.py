"""The predictive law in a live scan."""

import json

import pytest

from tests.live.harness import MANUAL, http_get, sets, wait_for

PATIENT = sets("controller.link.timeout=30 s", "controller.link.stale_after=60 s")


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
def test_it_controls_shows_its_plan_and_is_replayed_exactly(bench, cli, protocol):
    path = bench.folder / "run.csv"
    options = ["--protocol", protocol, "--lockstep", "--record", path, "--speed", 60]
    up = bench.run("up", "seborg-nmpc", *options, *PATIENT)
    tags = bench.tag_client("controller", "seborg-nmpc")

    def sample():
        return json.loads(http_get(bench.url("controller", "http") + "/api/v1/loops/1/values")[1])

    wait_for(lambda: abs(tags["pv.temperature"] - 370) < 2, "the setpoint")
    wait_for(lambda: sample()["forecast"], "a forecast")
    shown = sample()
    assert shown["values"]["diagnostic.solve_time"] > 0
    assert {*shown["forecast"]} == {"estimate.ca", "estimate.temperature", "mv.coolant_temperature"}
    assert 350 < shown["forecast"]["estimate.temperature"]["value"][-1] < 372.1
    tags["mode"] = MANUAL
    wait_for(lambda: sample()["forecast"] == {}, "the forecast to end")
    up.stop()
    assert "every output and estimate is reproduced exactly" in cli("replay", path).out
