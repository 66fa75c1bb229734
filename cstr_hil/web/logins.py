"""Who is asking: HTTP Basic logins against the users file."""

import asyncio
import base64
import hmac
import secrets
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from urllib.parse import unquote

from aiohttp import web

from cstr_core.runtime.access import Role, Users
from cstr_core.runtime.repeats import RepeatLog
from cstr_hil.web.replies import RefusedError

MAX_WAITING_LOGINS = 16
ON_BEHALF_OF = "Cstr-On-Behalf-Of"
_MAX_REMEMBERED = 1024
_LONGEST_CLAIM = 160
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="cstr-hil", charset="UTF-8"'}


class Caller(NamedTuple):
    """Who sent a request, and in which role."""

    user: str | None
    role: Role
    who: str  # for the log


def basic_header(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode(errors="replace")).decode()


def _read_basic(header: str) -> tuple[str, str]:
    scheme, _, token = header.partition(" ")
    try:
        text = base64.b64decode(token.strip(), validate=True).decode()
    except ValueError:
        text = ""
    user, colon, password = text.partition(":")
    if scheme.lower() != "basic" or not colon:
        reason = "this service needs a login; send a user name and password by HTTP Basic"
        raise RefusedError(401, reason, _CHALLENGE)
    return user, password


class Logins:
    """The checker of HTTP Basic logins.

    Hashes on one thread of its own, and only a password not yet seen from that address.
    """

    def __init__(self, users: Users | None) -> None:
        self._users = users
        self._repeats = RepeatLog()
        self._hasher = ThreadPoolExecutor(1, "http-login")
        self._key = secrets.token_bytes(32)
        self._remembered: dict[tuple[str, str], tuple[bytes, Role]] = {}
        self._waiting: dict[bytes, asyncio.Future[Role | None]] = {}

    def close(self) -> None:
        self._hasher.shutdown(wait=False, cancel_futures=True)

    async def caller(self, request: web.Request) -> Caller:
        """Raises RefusedError unless the request may at least read."""
        address = request.remote or "unknown"
        # Anyone can send this header, so it is logged after what we know and never in its place.
        claim = unquote(request.headers.get(ON_BEHALF_OF, ""))[:_LONGEST_CLAIM]
        origin = address + (f", on behalf of {claim}" if claim else "")
        if self._users is None:
            return Caller(None, "operator", f"http {origin}")
        user, password = _read_basic(request.headers.get("Authorization", ""))
        role = await self._role(self._users, user, password, address)
        if role is None:
            # An unknown name may be a password typed into the wrong box.
            named = user if user in self._users.users else "?"
            self._repeats.warning("login refused", (named, address), who=f"http {named}@{origin}")
            raise RefusedError(401, "wrong user name or password", _CHALLENGE)
        return Caller(user, role, f"http {user}@{origin}")

    async def operator(self, request: web.Request, action: str = "write") -> Caller:
        """Raises RefusedError unless the request is an operator's."""
        caller = await self.caller(request)
        if caller.role != "operator":
            reason = f"{caller.user} is a viewer, and only an operator may {action}"
            self._repeats.warning("write refused", caller.who, who=caller.who, reason=reason)
            raise RefusedError(403, reason)
        return caller

    async def _role(self, users: Users, user: str, password: str, address: str) -> Role | None:
        digest = hmac.digest(self._key, f"{user}:{password}".encode(), "sha256")
        known = self._remembered.get((user, address))
        if known and hmac.compare_digest(known[0], digest):
            return known[1]
        if digest not in self._waiting:
            if len(self._waiting) >= MAX_WAITING_LOGINS:
                # Otherwise a full queue would let guesses be tried above at no cost.
                self._remembered.pop((user, address), None)
                raise RefusedError(429, "too many logins at once; try again", {"Retry-After": "1"})
            self._waiting[digest] = hashing = asyncio.get_running_loop().run_in_executor(
                self._hasher, users.authenticate, user, password
            )
            hashing.add_done_callback(lambda _: self._waiting.pop(digest))
        role = await asyncio.shield(self._waiting[digest])
        if role is not None:
            if len(self._remembered) >= _MAX_REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[user, address] = (digest, role)
        return role
