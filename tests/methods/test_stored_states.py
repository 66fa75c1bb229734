import json
from pathlib import Path

import pytest

from controller_service.loop.sample import Sample
from tests.loop.rig import scenario

STORED = Path(__file__).parents[1] / "live" / "stored" / "methods-format-1.jsonl"
CASES = [json.loads(line) for line in STORED.read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda c: " ".join([c["scenario"], *c["overrides"]]))
def test_each_method_goes_on_from_a_state_of_format_1(case):
    """Each line has a loop's state in mid-run, its next sample, and the outputs that it gave."""
    block = scenario(case["scenario"], *case["overrides"]).block()
    block.restore(case["state"])
    assert block.step(Sample(*case["sample"])) == pytest.approx(case["outputs"], rel=1e-9)
    assert block.notices == []
