"""asyncua promises nothing about the private fields that `opcua_config.internals` relies on."""

import ast
import inspect
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicyNone
from asyncua.ua import ua_binary

from opcua_config import internals

MEND = "this asyncua has changed; mend opcua_config/internals.py"


def connection():
    return SecureConnection(SecurityPolicyNone(), TransportLimits(8192, 8192, 0, 0))


def after_a_read():
    buffer = Buffer(b"abcde")
    buffer.read(2)
    return buffer


def after_sending():
    sender = connection()
    sender.message_to_binary(b"hello", ua.MessageType.SecureMessage, 1)
    return sender


def after_receiving():
    receiver = connection()
    data = Buffer(connection().message_to_binary(b"hello", ua.MessageType.SecureMessage, 1))
    receiver.receive_from_header_and_body(ua_binary.header_from_binary(data), data)
    return receiver


FIELDS = {
    "_data": (after_a_read, b"abcde"),
    "_cur_pos": (after_a_read, 2),
    "_size": (after_a_read, 3),
    "_limits": (connection, TransportLimits(8192, 8192, 0, 0)),
    "_sequence_number": (after_sending, 1),
    "_peer_sequence_number": (after_receiving, 1),
    "_incoming_parts": (after_receiving, []),
}


@pytest.mark.parametrize("field", FIELDS)
def test_a_private_field_means_what_it_did(field):
    make, expected = FIELDS[field]
    assert getattr(make(), field, "missing") == expected, f"{field}: {MEND}"


@pytest.mark.parametrize("name", ["unpack_uatype_array", "_reshape"])
def test_the_decoder_still_uses_what_we_replace(name):
    names = [n for n in ast.walk(ast.parse(inspect.getsource(ua_binary))) if type(n) is ast.Name]
    assert any(n.id == name and type(n.ctx) is ast.Load for n in names), f"{name}: {MEND}"


def private_fields(path):
    """Those of another object, those that the file never sets, and those that FIELDS names."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    fields = [n for n in nodes if type(n) is ast.Attribute and n.attr[0] == "_" != n.attr[1]]
    own = {n.attr for n in fields if type(n.ctx) is ast.Store}
    own |= {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.AsyncFunctionDef)}
    bases = {ast.unparse(base) for n in nodes if type(n) is ast.ClassDef for base in n.bases}
    if bases & {"Buffer", "SecureConnection"}:
        own -= FIELDS.keys()
    return {n.attr for n in fields if n.attr not in own or ast.unparse(n.value) != "self"}


def test_one_file_holds_every_use_and_each_is_tested():
    package = Path(internals.__file__).parent
    used = {path.name: found for path in package.rglob("*.py") if (found := private_fields(path))}
    assert used == {"internals.py": set(FIELDS)}
