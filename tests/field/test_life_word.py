from itertools import cycle
from unittest.mock import Mock

from controller_service.scan.plan import link_plan
from controller_service.scan.writer import Writer
from cstr_hil import load_scenario
from tests.field.test_rigs import HANDSHAKE, MODBUS


def test_the_life_word_counts_only_writes_that_were_taken():
    """Or a life bit would stand still on a plant that refuses every second scan."""
    config = load_scenario(MODBUS, HANDSHAKE).loop_config
    refusals, lives = cycle(["busy", None, None, None, "busy", None, None]), []

    def post(outputs, *_):
        (_, life, _), refusal = outputs[0], next(refusals)
        if life is not None and not refusal:
            lives.append(life)
        return lambda: [refusal]

    plan = link_plan(config, "modbus://plant", 1)
    writer = Writer(Mock(post=post), plan, config, Mock())
    for _ in range(8):
        writer.write([[1.0]], [False])
    assert lives == [1, 2, 3, 4]
