import json
from pathlib import Path

import pytest

from controller_service.loop.sample import Sample
from tests.loop.rig import scenario

STORED = Path(__file__).parents[1] / "live" / "stored" / "methods-format-1.jsonl"
CASES = [json.loads(line) for line in STORED.read_text().splitlines()]


each_case = pytest.mark.parametrize(
    "case", CASES, ids=lambda c: " ".join([c["scenario"], *c["overrides"]])
)


@each_case
def test_each_method_goes_on_from_a_state_of_format_1(case):
    """Each line has a loop's state in mid-run, its next sample, and the outputs that it gave."""
    block = scenario(case["scenario"], *case["overrides"], 'controller.defaults="0.1"').block()
    block.restore(case["state"])
    assert block.step(Sample(*case["sample"])) == pytest.approx(case["outputs"], rel=1e-9)
    assert block.notices == []


@each_case
def test_a_restart_with_todays_defaults_moves_no_output(case):
    block, sample = scenario(case["scenario"], *case["overrides"]).block(), Sample(*case["sample"])
    block.restore(case["state"])
    block.interrupt()
    assert block.step(sample) == pytest.approx(sample.applied, rel=1e-12)
    assert block.actual_mode == case["state"]["actual_mode"]
