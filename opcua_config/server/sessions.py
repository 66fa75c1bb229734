"""CreateSession, ActivateSession and CloseSession. A session outlives its connection."""

import secrets
import uuid

from cryptography.exceptions import InvalidSignature

from cstr_core.runtime.access import Role
from cstr_core.runtime.clock import monotonic
from opcua_config import caps, wire
from opcua_config.certificates import CLIENT, application_uri
from opcua_config.internals import Incoming
from opcua_config.library import Status, ua
from opcua_config.server.request import Channel, Request, Session
from opcua_config.server.security import PLAIN, Security
from opcua_config.server.subscriptions import Subscriptions
from opcua_config.status import StatusError


class Sessions:
    """The Session service set."""

    def __init__(self, security: Security, most: int, subscriptions: Subscriptions) -> None:
        self._security = security
        self._most = most
        self._subscriptions = subscriptions
        self._active: dict[bytes, Session] = {}  # by token
        subscriptions.make_room = self.end_one_detached

    async def create(self, request: Request) -> bytes:
        self._security.check_channel(request)
        channel, policy = request.channel, request.channel.policy
        _require_room_on(channel)
        asked = request.parameters(ua.CreateSessionParameters)
        signature = ua.SignatureData()
        if policy.URI != PLAIN:
            if not (asked.ClientCertificate or b"").startswith(policy.peer_certificate):
                raise StatusError(Status.BadSecurityChecksFailed)
            self._security.check_application(channel, asked.ClientDescription.ApplicationUri)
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
            channel.peer,
            max(timeout, caps.SHORTEST_SESSION_TIMEOUT),
            asked.ClientDescription.ApplicationUri == application_uri(CLIENT),
            _security_of(channel),
            asked.MaxResponseMessageSize or caps.RESPONSE_SIZE,
        )
        channel.sessions[session.token] = session
        return wire.encode(
            ua.CreateSessionResult(
                SessionId=ua.NodeId(uuid.uuid4(), 1),
                AuthenticationToken=wire.decode(ua.NodeId, Incoming(session.token)),
                RevisedSessionTimeout=session.timeout * 1000,
                ServerNonce=session.nonce,
                ServerCertificate=self._security.certificate,
                ServerEndpoints=self._security.endpoints(asked.EndpointUrl, channel.local_url),
                ServerSignature=signature,
                MaxRequestMessageSize=caps.REQUEST_SIZE,
            )
        )

    async def activate(self, request: Request) -> bytes:
        channel, policy = request.channel, request.channel.policy
        session = self._find(request)
        asked = request.parameters(ua.ActivateSessionParameters)
        if policy.URI != PLAIN:
            proof = policy.host_certificate + session.nonce
            try:
                policy.asymmetric_cryptography.verify(proof, asked.ClientSignature.Signature or b"")
            except InvalidSignature:
                raise StatusError(Status.BadApplicationSignatureInvalid) from None
        user, role = await self._security.log_in(channel, session.nonce, asked.UserIdentityToken)
        session = self._find(request)  # it may have ended while the password was hashed
        if session.channel is not channel:
            self._move(session, channel, user)
        elif session.token not in self._active and len(self._active) >= self._most:
            self._make_room(session, role)
        self._active[session.token] = session
        session.user, session.role, session.heard = user, role, monotonic()
        session.nonce = secrets.token_bytes(32)
        session.last_read = None  # it holds what the last role was allowed
        return wire.encode(ua.ActivateSessionResult(session.nonce))

    def _find(self, request: Request) -> Session:
        """On this channel, or else one that has been active on another with the same security."""
        session = self._active.get(request.head.token) or request.session
        if session.security != _security_of(request.channel):
            reason = "the session belongs to another certificate or security policy"
            raise self._security.refuse(
                request.channel.peer, reason, Status.BadSecurityChecksFailed
            )
        return session

    def _move(self, session: Session, channel: Channel, user: str) -> None:
        if user != session.user:
            reason = "the session belongs to another user"
            raise self._security.refuse(channel.peer, reason, Status.BadIdentityTokenRejected)
        _require_room_on(channel)
        self.detach(session)
        session.channel, session.peer = channel, channel.peer
        channel.sessions[session.token] = session

    def _make_room(self, newcomer: Session, role: Role) -> None:
        """One with no connection gives way, or else the longest silent, if that is long enough.

        To a controller, some session always gives way.
        """
        if self.end_one_detached():
            return
        quietest = min(self._active.values(), key=lambda session: session.heard)
        if monotonic() - quietest.heard < caps.SILENCE_BEFORE_GIVING_WAY:
            others = [s for s in self._active.values() if not (s.is_controller and s.may_write)]
            if not (others and newcomer.is_controller and role == "operator"):
                reason = f"all {self._most} sessions are in use; raise opcua.max_sessions"
                raise self._security.refuse(newcomer.peer, reason, Status.BadTooManySessions)
            quietest = min(others, key=lambda session: session.heard)
        self.drop(quietest)

    def end_one_detached(self) -> bool:
        """The one that was last heard longest ago. False if every session has a connection."""
        detached = [session for session in self._active.values() if session.channel is None]
        if detached:
            self.end(min(detached, key=lambda session: session.heard))
        return bool(detached)

    async def close(self, request: Request) -> bytes:
        self.end(request.session)
        return b""

    def detach(self, session: Session) -> None:
        """It has lost its connection. If it was active, it waits for another until its timeout."""
        if session.channel is not None:
            self._subscriptions.dismiss(session, Status.BadSecureChannelClosed)
            session.channel.sessions.pop(session.token, None)
        session.channel, session.last_read = None, None

    def end(self, session: Session) -> None:
        self._subscriptions.forget(session)
        self._active.pop(session.token, None)
        self.detach(session)

    def drop(self, session: Session) -> None:
        """End a session whose client did not ask for that, and its connection if left empty."""
        channel = session.channel
        self.end(session)
        if channel is not None and not channel.sessions:
            channel.close()

    def drop_silent(self) -> None:
        now = monotonic()
        for session in [s for s in self._active.values() if now - s.heard > s.timeout]:
            self.drop(session)


def _security_of(channel: Channel) -> tuple[str, bytes | None]:
    return channel.policy.URI, channel.policy.peer_certificate


def _require_room_on(channel: Channel) -> None:
    if len(channel.sessions) >= caps.SESSIONS_PER_CONNECTION:
        raise StatusError(Status.BadTooManySessions)
