"""What a tag says that it accepts, against what the loop really accepts."""

import re

import pytest

from cstr_core.tags.table import WriteRefusedError
from cstr_hil.scenario.scenario import open_scenario
from tests.marks import slow_except

SCENARIOS = ["vdv-seom", "seborg-nmpc", "exothermic-fitsmc", "isothermal-2dof", "jacketed-mvpid"]
# No fixed range can state a limit that depends on another gain.
BETWEEN_TWO_GAINS = r"max_gain \(\S+\) must not be below initial_gain \(\S+\)"


def refusal(block, tag, value):
    """As a client's write is checked: by the table, and then by the loop. "" if it is taken."""
    try:
        block.tags.check_write(tag, value)
        block.write({tag: value})
    except WriteRefusedError as refused:
        return refused.reason
    assert block.value(tag) == value
    return ""


@pytest.mark.parametrize("name", slow_except(["vdv-seom"], SCENARIOS))
def test_a_gain_takes_its_stated_limits_and_no_absurd_size(name):
    block = open_scenario(name).block()
    for tag in (tag for tag in block.tags if tag.name.startswith("tuning.")):
        before = block.value(tag.name)
        for absurd in (1e300, -1e300):
            assert f"{tag.name} must be at" in refusal(block, tag.name, absurd)
        for limit in {tag.low, tag.high} - {None}:
            reason = refusal(block, tag.name, limit)
            assert not reason or re.fullmatch(BETWEEN_TWO_GAINS, reason), tag.name
            block.write({tag.name: before})


@pytest.mark.parametrize("beyond", [0.1, 0.808103, 1.0941275, 5])
def test_the_limit_that_a_refusal_states_is_accepted(beyond):
    block = open_scenario("vdv-seom").block()
    stated, given = re.search(r"(\S+) mol/L, not (\S+)", refusal(block, "sp.cb", beyond)).groups()
    assert stated != given
    assert refusal(block, "sp.cb", float(stated)) == ""


def test_the_limits_that_the_commands_print_are_accepted(cli):
    block = open_scenario("vdv-seom").block()
    listed = cli("tags", "vdv-seom", "--of", "controller").out
    checked = cli("check", "vdv-seom", "--set", "rehearse=false").out
    for limit in (
        *re.search(r"sp\.cb +mol/L +(\S+) +(\S+)", listed).groups(),
        *re.search(r"sp\.cb .* within (\S+) to (\S+)", checked).groups(),
    ):
        assert refusal(block, "sp.cb", float(limit)) == ""


def test_a_scenarios_own_gain_is_accepted_whatever_its_size():
    gains = "{kind='pid', gain={cb=-3e12}, integral_time={cb=2e-12}}"
    block = open_scenario("vdv-seom", [f"controller.alternatives=[{gains}]"]).block()
    assert refusal(block, "tuning.pid.gain.cb", -6e12) == ""
    assert refusal(block, "tuning.pid.integral_time.cb", 1e-12) == ""
