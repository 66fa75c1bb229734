"""Who may come in, over what kind of channel, and the endpoints that say so."""

import asyncio
import hmac
from typing import Any
from urllib.parse import urlsplit

from cstr_core.errors import UserError, quoted
from cstr_core.runtime.access import Role, is_loopback
from cstr_core.runtime.repeats import RepeatLog, client_of
from cstr_core.tags.device import Listener
from opcua_config import wire
from opcua_config.certificates import (
    CertificateStore,
    Identity,
    UntrustedError,
    application_uri,
    application_uris,
)
from opcua_config.library import Status, policies, ua, uacrypto
from opcua_config.node_ids import NAMESPACE_URI
from opcua_config.server.request import Channel, Request
from opcua_config.settings import Encryption, OpcUaSettings
from opcua_config.status import StatusError

PLAIN = policies.SecurityPolicyNone.URI
_ENCRYPTED = policies.SecurityPolicyBasic256Sha256.URI
_TRANSPORT = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"


def _encryption(listener: Listener, settings: OpcUaSettings) -> Encryption:
    exposed = not is_loopback(listener.host)
    encryption = settings.encryption or ("required" if exposed and listener.users else "off")
    if exposed and not listener.allow_insecure:
        where = f"OPC UA on {quoted(listener.host)} can be reached from other machines"
        if listener.users is None:
            raise UserError(f"{where}: set access.users_file, or access.allow_insecure = true")
        if encryption == "off":
            raise UserError(
                f'{where}, and opcua.encryption = "off" would send passwords in the clear: '
                "remove it, or set access.allow_insecure = true"
            )
    return encryption


class Security:
    """A server's endpoints, and its checks of certificates and logins."""

    def __init__(self, listener: Listener, settings: OpcUaSettings) -> None:
        """Blocks while it makes the certificate. Raises UserError for an unsafe set-up."""
        self._service = listener.service
        self._users = listener.users
        self._anonymous: Role | None = "operator"
        if listener.users is not None:
            self._anonymous = "viewer" if settings.anonymous_viewer else None
        self._encryption = _encryption(listener, settings)
        self._identity: Identity | None = None
        # Discovery always needs the plain channel; `check_channel` keeps sessions off it.
        self.policies = [
            policies.SecurityPolicyFactory(
                policies.SecurityPolicyNone, ua.MessageSecurityMode.None_
            )
        ]
        if self._encryption != "off":
            self._store = CertificateStore(listener.state_dir)
            self._identity = self._store.identity(listener.service, settings.host_names)
            self.policies.append(
                policies.SecurityPolicyFactory(
                    policies.SecurityPolicyBasic256Sha256,
                    ua.MessageSecurityMode.SignAndEncrypt,
                    self._identity.certificate,
                    self._identity.key,
                )
            )
        self._hashing = asyncio.Semaphore(2)
        self._repeats = RepeatLog()

    @property
    def certificate(self) -> bytes | None:
        return self._identity.der if self._identity else None

    def refuse(self, peer: str, reason: str, status: int) -> StatusError:
        """Log a refusal and give its error."""
        details = {"server": self._service, "peer": peer, "reason": reason}
        self._repeats.warning("OPC UA client refused", (client_of(peer), reason), **details)
        return StatusError(status)

    async def check_opening(self, header: Any, peer: str) -> None:
        """Refuse a new channel's AsymmetricAlgorithmHeader unless its sender is trusted."""
        if header.SecurityPolicyURI == PLAIN:
            return
        if self._identity is None or header.SecurityPolicyURI != _ENCRYPTED:
            offered = (
                "None, since opcua.encryption is off"
                if self._identity is None
                else "Basic256Sha256"
            )
            reason = f"the policy {quoted(header.SecurityPolicyURI, 90)} is not offered"
            raise self.refuse(peer, f"{reason}; choose {offered}", Status.BadSecurityPolicyRejected)
        try:
            certificate = uacrypto.x509_from_der(header.SenderCertificate)
            if certificate is None:
                raise UntrustedError("it sent no certificate")
            await asyncio.to_thread(self._store.check, certificate)
        except UntrustedError as error:
            raise self.refuse(peer, str(error), Status.BadSecurityChecksFailed) from None

    def check_channel(self, request: Request) -> None:
        if self._encryption == "required" and request.channel.policy.URI == PLAIN:
            reason = "this server takes only Basic256Sha256 with SignAndEncrypt"
            raise self.refuse(request.channel.peer, reason, Status.BadSecurityPolicyRejected)

    def check_application(self, channel: Channel, claimed: str | None) -> None:
        """Refuse a client that is not the application which its certificate names."""
        named = application_uris(uacrypto.x509_from_der(channel.policy.peer_certificate))
        if claimed not in named:
            reason = (
                f"its ApplicationUri is {quoted(claimed or '', 120)}, and its certificate has "
                f"{quoted(named[0], 120) if named else 'none'}; make them the same in the client"
            )
            raise self.refuse(channel.peer, reason, Status.BadCertificateUriInvalid)

    async def log_in(self, channel: Channel, nonce: bytes, token: Any) -> tuple[str, Role]:
        """The user and role that an identity token proves. `nonce` is the last that we sent."""
        peer = channel.peer
        is_empty = isinstance(token, ua.ExtensionObject) and token.TypeId.is_null()
        if is_empty or isinstance(token, ua.AnonymousIdentityToken):
            if self._anonymous is None:
                raise self.refuse(
                    peer,
                    "a login is required, and the client is anonymous",
                    Status.BadIdentityTokenRejected,
                )
            return "anonymous", self._anonymous
        if self._users is None or not isinstance(token, ua.UserNameIdentityToken):
            reason = (
                "this server has no users file, so the client must connect anonymously"
                if self._users is None
                else "this server takes only logins with a user name and a password"
            )
            raise self.refuse(peer, reason, Status.BadIdentityTokenRejected)
        name = token.UserName or ""
        async with self._hashing:
            role = await asyncio.to_thread(self._role, channel, nonce, token)
        if role is None:
            # An unknown name may be a password typed into the wrong box.
            user = quoted(name) if name in self._users.users else "an unknown user"
            raise self.refuse(peer, f"wrong password for {user}", Status.BadUserAccessDenied)
        return name, role

    def _role(self, channel: Channel, nonce: bytes, token: Any) -> Role | None:
        secret = token.Password or b""
        if self._identity is not None and token.EncryptionAlgorithm:
            # OPC 10000-4, 7.41.2.2: a length, the password and our last nonce, in RSA blocks.
            key = self._identity.key
            size = key.key_size // 8
            blocks = [secret[at : at + size] for at in range(0, len(secret), size)][:8]
            try:
                secret = b"".join(uacrypto.decrypt_rsa_oaep(key, block) for block in blocks)
            except ValueError:
                return None
            secret, echoed = secret[4 : -len(nonce)], secret[-len(nonce) :]
            if not hmac.compare_digest(echoed, nonce):
                return None
        elif self._identity is not None and channel.policy.URI == PLAIN:
            return None  # the endpoint asked for the password to be encrypted
        password = secret.decode(errors="replace")
        return self._users.authenticate(token.UserName or "", password) if self._users else None

    def endpoints(self, asked_url: str | None, local_url: str) -> list[Any]:
        """Their URL is the one that the client used, which works through any port mapping."""
        url = _echo(asked_url) or local_url
        application = ua.ApplicationDescription(
            ApplicationUri=application_uri(self._service),
            ProductUri=NAMESPACE_URI,
            ApplicationName=ua.LocalizedText(f"cstr-hil {self._service}"),
            ApplicationType=ua.ApplicationType.Server,
            DiscoveryUrls=[url],
        )
        offered = self.policies[1:] if self._encryption == "required" else self.policies
        return [
            ua.EndpointDescription(
                url,
                application,
                self.certificate,
                policy.mode,
                policy.cls.URI,
                self._token_policies(),
                _TRANSPORT,
                int(policy.cls.URI == _ENCRYPTED),
            )
            for policy in offered
        ]

    def _token_policies(self) -> list[Any]:
        offered = []
        if self._anonymous:
            offered.append(ua.UserTokenPolicy("anonymous", ua.UserTokenType.Anonymous))
        if self._users is not None:
            protection = _ENCRYPTED if self._identity else PLAIN
            offered.append(
                ua.UserTokenPolicy("username", ua.UserTokenType.UserName, None, None, protection)
            )
        return offered

    async def get_endpoints(self, request: Request) -> bytes:
        asked = request.parameters(ua.GetEndpointsParameters)
        endpoints = self.endpoints(asked.EndpointUrl, request.channel.local_url)
        is_wanted = _TRANSPORT in (asked.ProfileUris or [_TRANSPORT])
        return wire.array([wire.encode(endpoint) for endpoint in endpoints if is_wanted])

    async def find_servers(self, request: Request) -> bytes:
        asked = request.parameters(ua.FindServersParameters)
        server = self.endpoints(asked.EndpointUrl, request.channel.local_url)[0].Server
        wanted = not asked.ServerUris or server.ApplicationUri in asked.ServerUris
        return wire.array([wire.encode(server)] if wanted else [])


def _echo(url: str | None) -> str | None:
    try:
        parts = urlsplit(url or "")
    except ValueError:
        return None
    if parts.scheme != "opc.tcp" or not parts.hostname:
        return None
    return f"opc.tcp://{parts.netloc.rpartition('@')[2]}{parts.path}"
