"""The exported block takes over as the loop block does."""

import numpy as np
import pytest

from controller_service.blocks.signals import Mode
from cstr_hil.export import vectors
from tests.export.compiled import load, scan, write
from tests.loop.rig import Rig


@pytest.mark.parametrize(
    ("name", "output", "by_hand"),
    [("vdv-seom", "dilution_rate", 60.0), ("seborg-pid", "coolant_temperature", 250.0)],
)
def test_from_the_end_of_the_range(name, output, by_hand, tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "MOST_SCANS", 100)
    rig = Rig(name, "events=[]")
    write(rig.scenario, tmp_path)
    block, reactor = load(tmp_path), rig.scenario.reactor()
    for count, changes in (
        (300, {"mode": Mode.AUTO}),
        (200, {"mode": Mode.MANUAL, f"manual.{output}": by_hand}),
        (400, {"mode": Mode.AUTO}),
    ):
        rig.block.write(changes)
        given = {tag.replace(".", "_"): value for tag, value in changes.items()}
        given["automatic"] = given.pop("mode") is Mode.AUTO
        commands = [scan(block, reactor, **given)[0] for _ in range(count)]
        assert commands == pytest.approx(rig.trace(f"mv.{output}", count), abs=1e-6)
    assert np.ptp(commands) > 30
