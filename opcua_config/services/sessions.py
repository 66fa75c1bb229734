"""CreateSession, ActivateSession and CloseSession. A session ends with its connection."""

import secrets
import time
import uuid
from collections.abc import Callable

from cryptography.exceptions import InvalidSignature

from cstr_core.access import Role
from opcua_config import caps, wire
from opcua_config.certificates import CLIENT, application_uri
from opcua_config.library import Status, ua
from opcua_config.services.request import Request, Session
from opcua_config.services.security import PLAIN, Security
from opcua_config.wire import StatusError


class Sessions:
    def __init__(self, security: Security, most: int, on_end: Callable[[Session], None]) -> None:
        self._security = security
        self._most = most
        self._on_end = on_end
        self.active: set[Session] = set()

    async def create(self, request: Request) -> bytes:
        self._security.check_channel(request)
        channel, policy = request.channel, request.channel.policy
        if len(channel.sessions) >= caps.SESSIONS_PER_CONNECTION:
            raise StatusError(Status.BadTooManySessions)
        asked = request.parameters(ua.CreateSessionParameters)
        signature = ua.SignatureData()
        if policy.URI != PLAIN:
            if not (asked.ClientCertificate or b"").startswith(policy.peer_certificate):
                raise StatusError(Status.BadSecurityChecksFailed)
            if len(asked.ClientNonce or b"") < 32:
                raise StatusError(Status.BadNonceInvalid)
            proof = policy.peer_certificate + asked.ClientNonce
            signature.Algorithm = policy.AsymmetricSignatureURI
            signature.Signature = policy.asymmetric_cryptography.signature(proof)
        timeout = asked.RequestedSessionTimeout / 1000
        if not 0 < timeout < caps.LONGEST_SESSION_TIMEOUT:
            timeout = caps.LONGEST_SESSION_TIMEOUT
        session = Session(
            channel,
            max(timeout, caps.SHORTEST_SESSION_TIMEOUT),
            asked.ClientDescription.ApplicationUri == application_uri(CLIENT),
        )
        channel.sessions[session.token] = session
        return wire.encode(
            ua.CreateSessionResult(
                SessionId=ua.NodeId(uuid.uuid4(), 1),
                AuthenticationToken=wire.decode(ua.NodeId, wire.Incoming(session.token)),
                RevisedSessionTimeout=session.timeout * 1000,
                ServerNonce=session.nonce,
                ServerCertificate=self._security.certificate,
                ServerEndpoints=self._security.endpoints(asked.EndpointUrl, channel.local_url),
                ServerSignature=signature,
                MaxRequestMessageSize=caps.REQUEST_SIZE,
            )
        )

    async def activate(self, request: Request) -> bytes:
        session, policy = request.session, request.channel.policy
        asked = request.parameters(ua.ActivateSessionParameters)
        if policy.URI != PLAIN:
            proof = policy.host_certificate + session.nonce
            try:
                policy.asymmetric_cryptography.verify(proof, asked.ClientSignature.Signature or b"")
            except InvalidSignature:
                raise StatusError(Status.BadApplicationSignatureInvalid) from None
        user, role = await self._security.log_in(session, asked.UserIdentityToken)
        session = request.session  # it may have ended while the password was hashed
        if session not in self.active and len(self.active) >= self._most:
            self._make_room(session, role)
        self.active.add(session)
        session.user, session.role, session.heard = user, role, time.monotonic()
        session.nonce = secrets.token_bytes(32)
        session.last_read = b"", None  # it holds what the last role was allowed
        return wire.encode(ua.ActivateSessionResult(session.nonce))

    def _make_room(self, newcomer: Session, role: Role) -> None:
        """The longest-silent session gives way: to a controller always, else after a while."""
        quietest = min(self.active, key=lambda session: session.heard)
        if time.monotonic() - quietest.heard < caps.SILENCE_BEFORE_GIVING_WAY:
            others = [s for s in self.active if not (s.is_controller and s.may_write)]
            if not (others and newcomer.is_controller and role == "operator"):
                reason = f"all {self._most} sessions are in use; see opcua.max_sessions"
                raise self._security.refuse(
                    newcomer.channel.peer, reason, Status.BadTooManySessions
                )
            quietest = min(others, key=lambda session: session.heard)
        self.drop(quietest)

    async def close(self, request: Request) -> bytes:
        self.end(request.session)
        return b""

    def end(self, session: Session) -> None:
        session.channel.sessions.pop(session.token, None)
        self.active.discard(session)
        self._on_end(session)

    def drop(self, session: Session) -> None:
        """End a session whose client did not ask for that, and its connection if left empty."""
        self.end(session)
        if not session.channel.sessions:
            session.channel.close()

    def drop_silent(self) -> None:
        now = time.monotonic()
        for session in [s for s in self.active if now - s.heard > s.timeout]:
            self.drop(session)
