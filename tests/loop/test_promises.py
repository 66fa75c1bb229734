"""The search finds no broken promise in the loop block, and it does find one in a faulty block."""

import pytest

from controller_service.blocks.signals import Mode
from cstr_core.tags.table import Quality
from tests.loop.promises import GAIN, MANUAL, BrokenPromiseError, search

NOMINAL_INPUT = 19.5218


@pytest.fixture(autouse=True)
def sweep_is_installed(install):
    install("[cstr_hil.laws]\nsweep = tests.loop.promises:Sweep\n")


@pytest.mark.slow
def test_no_order_of_faults_and_changes_breaks_a_promise():
    search(500)


class Defect:
    """Stands in for a block, and passes on every call that a subclass does not spoil."""

    def __init__(self, block):
        self.block = block

    def __getattr__(self, name):
        return getattr(self.block, name)

    def is_in(self, mode):
        return self.block.value("actual_mode") == mode


class Stalling(Defect):
    """Repeats its last output for `stalls` scans, as a bumpless transfer does for one."""

    stalls, outputs = 0, None

    def step(self, sample):
        outputs = self.block.step(sample)
        if not (self.stalls and self.is_in(Mode.AUTO)):
            self.outputs = outputs and list(outputs)
        self.stalls = max(self.stalls - 1, 0)
        return self.outputs


class RewrittenGainStartsATransfer(Stalling):
    def write(self, changes):
        if changes.get(GAIN) == self.block.value(GAIN):
            self.stalls = 1
        return self.block.write(changes)


class EverySecondBadSampleIsNotCounted(Stalling):
    """It holds for the bad sample and transfers on the good one, with no alarm and no timer."""

    recent = ()  # whether each of the last three samples was good
    last_good = None

    def step(self, sample):
        is_good = sample.qualities == [Quality.GOOD]
        self.recent = (*self.recent[-2:], is_good)
        if is_good:
            self.last_good = sample
        elif self.recent == (False, True, False):
            sample, self.stalls = self.last_good._replace(time=sample.time), 2
        return super().step(sample)


class LawThatFailsAfterItsStartIsNotTimed(Defect):
    """The grace time does not run while the loop goes back and forth between Auto and Hold."""

    recent = ()  # the actual mode after each of the last two scans

    def step(self, sample):
        if set(self.recent) == {Mode.AUTO, Mode.HOLD}:
            sample = sample._replace(elapsed=0.0)
        outputs = self.block.step(sample)
        self.recent = (*self.recent[-1:], self.block.value("actual_mode"))
        return outputs


class RestartRepeatsTheManualOutput(Defect):
    """It does so even if the plant's watchdog has moved the actuator in the meantime."""

    remembered = None

    def restore(self, saved):
        self.block.restore(saved)
        if self.is_in(Mode.MANUAL):
            self.remembered = [self.block.value(MANUAL)]

    def step(self, sample):
        outputs, remembered, self.remembered = self.block.step(sample), self.remembered, None
        return remembered if remembered and self.is_in(Mode.MANUAL) else outputs


class UnknownPositionIsAssumed(Defect):
    def step(self, sample):
        if sample.applied is None or sample.applied[0] > self.block.tags[MANUAL].high:
            sample = sample._replace(applied=[NOMINAL_INPUT])
        return self.block.step(sample)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("defect", "moves", "promise", "how"),
    [
        (RewrittenGainStartsATransfer, ["cyclic"], 1, "the output stands in Auto"),
        (RewrittenGainStartsATransfer, ["cyclic"], 2, "a rewrite, or a save and restore"),
        (EverySecondBadSampleIsNotCounted, ["sensor"], 1, "the output stands in Auto"),
        (LawThatFailsAfterItsStartIsNotTimed, ["law"], 1, "a fault keeps returning"),
        (RestartRepeatsTheManualOutput, ["operator", "restart"], 3, "a remembered or assumed"),
        (UnknownPositionIsAssumed, ["feedback"], 3, "a remembered or assumed"),
    ],
)
def test_the_search_finds_a_defect(defect, moves, promise, how):
    with pytest.raises(BrokenPromiseError, match=f"promise {promise}: {how}"):
        search(300, moves, [promise], defect)
