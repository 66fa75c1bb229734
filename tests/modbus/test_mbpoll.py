"""The server as libmodbus sees it. mbpoll's references count from one."""

from functools import partial

import pytest

from tests.modbus.serial_cable import Cable
from tests.peers.outside import mbpoll, mbpoll_on_port

pytestmark = pytest.mark.slow


def over_tcp(rig):
    return partial(mbpoll_on_port, rig.port)


@pytest.mark.parametrize(("order", "flag"), [("ABCD", "-B"), ("CDAB", "")])
def test_floats(serve, order, flag):
    rig = serve(word_order=order)
    poll = over_tcp(rig)
    assert poll(f"{flag} -t 3:float -r 5") == [123.456]
    assert poll(f"{flag} -t 3:int -r 3") == [1]
    assert poll(f"{flag} -t 4:float -r 1", "0.6", "12.5") == []
    assert rig.device.writes[0][0] == {"mv.flow": 0.6, "mv.heat": 12.5}
    assert "Illegal data value" in poll(f"{flag} -t 4:float -r 1", "0.7")


def test_choices_flags_and_scaled_integers(serve):
    rig = serve(scaled_integers=True)
    poll = over_tcp(rig)
    poll("-t 4 -r 41", "2")
    poll("-t 0 -r 2", "1")
    poll("-t 4 -r 5002", "24000")
    assert [changes for changes, _ in rig.device.writes] == [
        {"mode": 2},
        {"reset": 1},
        {"mv.heat": 50},
    ]
    assert poll("-t 1 -r 1 -c 3") == [0, 0, 1]
    assert poll("-t 3 -r 5011 -c 2") == [8000, 19200]
    assert "Illegal data address" in poll("-t 4 -r 1", "1")


def test_rtu(serve, closing, tmp_path):
    near, far = closing(Cable(tmp_path)).ends
    rig = serve(loops=2, plant={"serial": {"device": far}})
    assert mbpoll("-m rtu -P none -B -t 3:float -r 21 -c 2", near) == [1.25, 400]
    assert mbpoll("-m rtu -P none -a 2 -B -t 4:float -r 1", near, "0.25") == []
    assert rig.loops[1].value("mv.flow") == 0.25
