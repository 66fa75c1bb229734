"""The parts of asyncua whose annotations cannot be met, without them.

They ask for a subclass such as UInt32 or String wherever the library itself passes an int or a str.
"""

from importlib import import_module
from typing import Any

ua: Any = import_module("asyncua.ua")
policies: Any = import_module("asyncua.crypto.security_policies")
uacrypto: Any = import_module("asyncua.crypto.uacrypto")

Attribute: Any = ua.AttributeIds
Ids: Any = ua.ObjectIds
Status: Any = ua.StatusCodes
