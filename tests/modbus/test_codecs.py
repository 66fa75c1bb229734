"""Many registers at once give what each point gives alone."""

import math
from typing import get_args

from hypothesis import given, settings
from hypothesis import strategies as st

from cstr_core.tags.table import Tag
from modbus_config.address import RegisterType, WordOrder
from modbus_config.points import Decoder, Point
from modbus_config.register_map import Location, locate
from modbus_config.server.image import Image
from tests.modbus.rig import TAGS, settings_of

quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)
orders = st.sampled_from(get_args(WordOrder))
places = st.builds(
    Location,
    st.just("input"),
    st.integers(0, 6),
    st.sampled_from(get_args(RegisterType)),
    st.sampled_from([1.0, 0.1]),
    st.sampled_from([0.0, -3.0]),
)
points = st.builds(Point, st.just(Tag("x", 0, "", low=0.0, high=0.6)), places, orders)


@quick
@given(st.lists(points, max_size=5), st.binary(min_size=20, max_size=20))
def test_points_that_overlap_and_differ_in_type_and_order_are_decoded(points, data):
    located = [(point, 2 * point.place.address) for point in points]
    alone = [point.decode(data, at) for point, at in located]
    assert list(map(repr, Decoder(located).decode(data))) == list(map(repr, alone))


@quick
@given(
    orders,
    st.integers(0, 60),
    st.integers(1, 60),
    st.sampled_from([tag.name for tag in TAGS]),
    st.sampled_from([2.0, -1.0, 70_000.0, 2.0**32 + 5, 1e39, math.inf, math.nan]),
)
def test_a_window_shows_each_value_also_beside_one_that_does_not_fit(
    order, address, count, name, odd
):
    values = [odd if tag.name == name else float(i) for i, tag in enumerate(TAGS)]
    table = bytearray(300)
    for tag, value in zip(TAGS, values, strict=True):
        if (place := locate(tag)).table == "input":
            table[2 * place.address : 2 * place.end] = Point(tag, place, order).show(value)
    window = Image(TAGS, settings_of(word_order=order)).window("input", address, count)
    assert window.encode(values) == table[2 * address : 2 * (address + count)]
