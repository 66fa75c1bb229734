"""The hand-written encodings against asyncua's codec."""

from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary
from hypothesis import given, settings
from hypothesis import strategies as st

from opcua_config import wire

quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)
Kind = ua.VariantType
NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)
numbers = st.one_of(
    st.builds(ua.Variant, st.floats(allow_nan=False)),
    st.builds(ua.Variant, st.booleans()),
    st.builds(ua.Variant, st.integers(0, 127), st.sampled_from([Kind(n) for n in range(2, 12)])),
)
others = st.sampled_from([ua.Variant(), ua.Variant("text"), ua.Variant([1.0]), ua.Variant(NOON)])
statuses = st.sampled_from([0, 0x40000000, 0x80340000])
times, picoseconds = st.none() | st.just(NOON), st.none() | st.just(7)


@quick
@given(st.lists(st.tuples(numbers | others, statuses, times, times, picoseconds), max_size=5))
def test_read_results_are_decoded(cases):
    values = [ua.DataValue(v, ua.StatusCode(status), *rest) for v, status, *rest in cases]
    assert wire.numbers_in(wire.array([struct_to_binary(value) for value in values])) == [
        (v.Value if isinstance(v.Value, int | float) else None, status) for v, status, *_ in cases
    ]


@quick
@given(st.floats(allow_nan=False, allow_infinity=False), statuses, st.sampled_from(range(4)))
def test_data_values_are_encoded(number, status, timestamps):
    sample = wire.number_variant(wire.DOUBLE, number), status, NOON.timestamp()
    data = Buffer(wire.data_value(sample, timestamps, wire.date_time(0)))
    value = struct_from_binary(ua.DataValue, data)
    asked = ua.TimestampsToReturn(timestamps).name
    assert (value.Value.Value, value.StatusCode.value, len(data)) == (number, status, 0)
    assert value.SourceTimestamp == (NOON if asked in ("Source", "Both") else None)
    assert (value.ServerTimestamp is not None) == (asked in ("Server", "Both"))


node_ids = st.builds(
    ua.NodeId, st.text(max_size=5) | st.integers(0, 2**32 - 1) | st.just("x" * 300)
)


@quick
@given(
    st.lists(
        st.tuples(node_ids, st.sampled_from([None, "", "1:2"]), numbers | others, statuses, times),
        max_size=4,
    )
)
def test_write_requests_are_decoded_whole_or_not_at_all(cases):
    items = [
        ua.WriteValue(node, 13, index_range, ua.DataValue(variant, ua.StatusCode(status), time))
        for node, index_range, variant, status, time in cases
    ]
    body = struct_to_binary(ua.WriteParameters(items))
    assert [
        (w.node, w.index_range, w.number, w.status) for w in wire.written_in(Buffer(body), 9)
    ] == [
        (node, bool(index_range), v.Value if isinstance(v.Value, int | float) else None, status)
        for node, index_range, v, status, _ in cases
    ]
    with pytest.raises(wire.StatusError, match="BadDecodingError"):
        wire.written_in(Buffer(body[:-1]), 9)
