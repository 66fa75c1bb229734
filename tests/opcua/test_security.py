import os
import stat
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from structlog.testing import capture_logs

from cstr_core.errors import UserError
from cstr_core.formats.settings import validate
from cstr_core.tags.device import Listener
from cstr_core.tags.link import LinkError
from opcua_config import caps, certificates
from opcua_config.certificates import CertificateStore, UntrustedError
from opcua_config.client import login
from opcua_config.server.security import Security
from opcua_config.settings import OpcUaSettings
from tests.links import soon
from tests.live.harness import wait_for
from tests.opcua.rig import PASSWORDS, client_of, link_to, node, plan_for, users, write

REQUIRED = {"encryption": "required"}


@pytest.fixture(scope="module")
def stranger(tmp_path_factory):
    """A client's own folder, which no server shares."""
    folder = tmp_path_factory.mktemp("stranger")
    CertificateStore(folder).identity("scada")
    return folder / "opcua" / "own"


async def encrypted(url, own, user=None, password=None):
    client = client_of(url, user, password)
    client.application_uri = "urn:cstr-hil:scada"
    await client.set_security(SecurityPolicyBasic256Sha256, own / "scada.der", own / "scada.pem")
    return client


def log_in_as(monkeypatch, user, password=None):
    monkeypatch.setenv("CSTR_HIL_PLANT_USER", user)
    monkeypatch.setenv("CSTR_HIL_PLANT_PASSWORD", password or PASSWORDS[user])


def refusal_of(link):
    with pytest.raises(LinkError) as refusal:
        link.read(soon())
    return str(refusal.value)


def trust_the_rejected(state_dir):
    [rejected] = (state_dir / "opcua" / "rejected").iterdir()
    rejected.rename(state_dir / "opcua" / "trusted" / rejected.name)


def works(link):
    try:
        return link.write([[1, 2]], soon()) == [None]
    except LinkError:
        return False


async def test_admin_gets_nothing_where_there_are_no_users(served):
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        await client_of(served.url, "admin", "anything").connect()


@pytest.mark.parametrize(
    ("user", "password", "error"),
    [
        ("admin", "wrong-secret", ua.uaerrors.BadUserAccessDenied),
        ("shift", "wrong-secret", ua.uaerrors.BadUserAccessDenied),
        ("shift", PASSWORDS["guest"], ua.uaerrors.BadUserAccessDenied),
        (None, None, ua.uaerrors.BadIdentityTokenRejected),
    ],
)
async def test_a_bad_login_is_refused_and_logged_without_its_password(serve, user, password, error):
    served = serve(users=users())
    with capture_logs() as logs, pytest.raises(error):
        await client_of(served.url, user, password).connect()
    assert [entry["event"] for entry in logs] == ["OPC UA client refused"]
    assert not password or password not in str(logs)


async def test_nothing_is_served_before_a_login(serve):
    client = client_of(serve(users=users()).url)
    await client.connect_sessionless()
    try:
        with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
            await client.get_node(node("pv.cb")).read_value()
        await client.create_session()
        with pytest.raises(ua.uaerrors.BadSessionNotActivated):
            await write(client, (node("mv.flow"), ua.Variant(1.0)))
    finally:
        await client.disconnect()


async def test_a_sessions_token_is_worthless_on_another_connection(serve):
    served = serve(users=users())
    async with client_of(served.url, "shift") as operator, client_of(served.url, "guest") as viewer:
        own = viewer.uaclient.protocol.authentication_token
        viewer.uaclient.protocol.authentication_token = (
            operator.uaclient.protocol.authentication_token
        )
        with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
            await write(viewer, (node("mv.flow"), ua.Variant(1.0)))
        viewer.uaclient.protocol.authentication_token = own


@pytest.mark.parametrize(("user", "may_write"), [("shift", True), ("guest", False), (None, False)])
async def test_only_an_operator_writes(serve, user, may_write):
    served = serve(users=users(), settings={"anonymous_viewer": True})
    async with client_of(served.url, user) as client:
        flow = client.get_node(node("mv.flow"))
        assert (ua.AccessLevel.CurrentWrite in await flow.get_user_access_level()) == may_write
        statuses = await write(client, (flow.nodeid, ua.Variant(1.0)))
        assert statuses == ["Good" if may_write else "BadUserAccessDenied"]
        assert await flow.read_value() == (1 if may_write else 10)


async def test_a_plain_login_to_an_encrypted_only_server_is_refused(serve, tmp_path):
    served = serve(users=users(), settings=REQUIRED, state_dir=tmp_path)
    [endpoint] = await client_of(served.url).connect_and_get_server_endpoints()
    assert endpoint.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
    with pytest.raises(ua.uaerrors.BadSecurityPolicyRejected):
        await client_of(served.url, "shift").connect()


async def test_a_certificate_is_refused_until_it_is_moved(serve, proxy_to, tmp_path, stranger):
    served = serve(users=users(), settings=REQUIRED, state_dir=tmp_path)
    proxy = proxy_to(served.port)
    with capture_logs() as logs, pytest.raises(ua.uaerrors.BadSecurityChecksFailed):
        await (await encrypted(proxy.url, stranger, "shift")).connect()
    [rejected] = (tmp_path / "opcua" / "rejected").iterdir()
    assert f"move {rejected} to {tmp_path / 'opcua' / 'trusted'}" in logs[0]["reason"]
    trust_the_rejected(tmp_path)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await (await encrypted(proxy.url, stranger, "admin", "wrong")).connect()
    async with await encrypted(proxy.url, stranger, "shift") as client:
        assert await write(client, (node("mv.flow"), ua.Variant(1.0))) == ["Good"]
    assert b"mv.flow" not in proxy.sent


async def test_a_password_is_encrypted_on_a_plain_channel_if_it_can_be(serve, proxy_to, tmp_path):
    served = serve(users=users(), settings={"encryption": "optional"}, state_dir=tmp_path)
    proxy = proxy_to(served.port)
    async with client_of(proxy.url, "shift") as client:
        assert await client.get_node(node("pv.cb")).read_value() == 1.25
    assert b"pv.cb" in proxy.sent
    assert PASSWORDS["shift"].encode() not in proxy.sent


def test_a_shared_folder_needs_no_manual_trust(serve, proxy_to, tmp_path, monkeypatch):
    log_in_as(monkeypatch, "shift")
    served = serve(service="plant", users=users(), settings=REQUIRED, state_dir=tmp_path)
    proxy = proxy_to(served.port)
    with link_to(plan_for(proxy.url), tmp_path) as link:
        assert link.write([[1, 2]], soon()) == [None]
    assert served.device.writes[0][1].startswith("opcua shift@")
    assert b"mv.flow" not in proxy.sent


def test_with_separate_folders_each_side_must_trust_the_other(serve, tmp_path):
    plant, controller = tmp_path / "plant", tmp_path / "controller"
    served = serve(service="plant", settings=REQUIRED, state_dir=plant)
    with link_to(plan_for(served.url), controller) as link:
        assert "CN=cstr-hil plant' is not trusted" in refusal_of(link)
        trust_the_rejected(controller)
        wait_for(lambda: "does not trust our certificate" in refusal_of(link))
        trust_the_rejected(plant)
        wait_for(lambda: works(link))


def test_the_link_names_what_is_wrong_with_its_login(serve, monkeypatch):
    plan = plan_for(serve(users=users()).url)
    with link_to(plan) as link:
        assert "requires a login; set CSTR_HIL_PLANT_USER" in refusal_of(link)
    log_in_as(monkeypatch, "shift", "wrong-secret")
    with link_to(plan) as link:
        refusal = refusal_of(link)
    assert "refused the login" in refusal
    assert "wrong-secret" not in refusal
    log_in_as(monkeypatch, "guest")
    with link_to(plan) as link:
        assert "BadUserAccessDenied" in link.write([[1, 2]], soon())[0]
    monkeypatch.delenv("CSTR_HIL_PLANT_PASSWORD")
    with pytest.raises(UserError, match="set both"):
        link_to(plan)


def test_the_link_never_settles_for_less(serve, proxy_to, tmp_path, monkeypatch):
    log_in_as(monkeypatch, "shift")
    proxy = proxy_to(serve(users=users()).port)
    with link_to(plan_for(proxy.url), tmp_path, **REQUIRED) as link:
        assert "opcua.encryption is required" in refusal_of(link)
    monkeypatch.setattr(login, "is_loopback", lambda host: False)
    with link_to(plan_for(proxy.url), tmp_path) as link:
        assert "only in the clear" in refusal_of(link)
    assert PASSWORDS["shift"].encode() not in proxy.sent


def test_listening_wider_needs_users_or_the_opt_out(tmp_path):
    def modes(settings=None, **listener):
        listener = Listener("plant", "0.0.0.0", 0, state_dir=tmp_path, **listener)
        endpoints = Security(listener, OpcUaSettings(**settings or {})).endpoints(None, "")
        return [endpoint.SecurityMode.name for endpoint in endpoints]

    with pytest.raises(UserError, match="users_file"):
        modes()
    with pytest.raises(UserError, match="in the clear"):
        modes({"encryption": "off"}, users=users())
    assert modes(users=users()) == ["SignAndEncrypt"]
    assert modes(allow_insecure=True) == ["None_"]


def test_encryption_needs_a_state_folder(serve):
    with pytest.raises(UserError, match="--state-dir"):
        serve(settings=REQUIRED)
    with pytest.raises(UserError, match="--state-dir"):
        link_to(plan_for("opc.tcp://127.0.0.1:1"), **REQUIRED)


def test_starters_at_the_same_moment_agree_on_one_private_key(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(lambda _: CertificateStore(tmp_path).identity("plant").der, range(4)))
    own = tmp_path / "opcua" / "own"
    assert set(made) == {(own / "plant.der").read_bytes()}
    assert os.name == "nt" or stat.S_IMODE((own / "plant.pem").stat().st_mode) == 0o600


def test_a_certificate_changes_only_for_a_new_host_name(tmp_path):
    store = CertificateStore(tmp_path)
    first = store.identity("plant")
    assert store.identity("plant", ["localhost"]).der == first.der
    second = store.identity("plant", ["rig.example", "192.0.2.7"]).certificate
    names = second.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert {"urn:cstr-hil:plant", "rig.example", "192.0.2.7"} <= {str(name.value) for name in names}
    store.check(second)
    with pytest.raises(UserError, match="not a host name"):
        validate(OpcUaSettings, {"host_names": ["opc.tcp://rig"]})


def test_a_damaged_key_file_is_reported_and_kept(tmp_path):
    key = tmp_path / "opcua" / "own" / "plant.pem"
    key.parent.mkdir(parents=True)
    key.write_text("half a key")
    with pytest.raises(UserError, match=r"plant\.pem is not"):
        CertificateStore(tmp_path).identity("plant")
    assert key.read_text() == "half a key"


def test_the_trust_list_takes_pem_and_refuses_the_expired(tmp_path, stranger, monkeypatch):
    store = CertificateStore(tmp_path)
    key = store.identity("plant").key
    monkeypatch.setattr(certificates, "_VALIDITY", timedelta(hours=1))
    expired = certificates._issue("old", key, []).certificate
    fresh = x509.load_der_x509_certificate((stranger / "scada.der").read_bytes())
    trusted = tmp_path / "opcua" / "trusted"
    (trusted / "notes.txt").write_text("not a certificate")
    (trusted / "old.der").write_bytes(expired.public_bytes(Encoding.DER))
    pem = fresh.public_bytes(Encoding.PEM).decode()
    (trusted / "fresh.crt").write_text(pem, encoding="utf-16", newline="\r\n")
    store.check(fresh)
    with pytest.raises(UntrustedError, match="valid only from"):
        store.check(expired)


def test_the_rejected_folder_is_bounded(tmp_path):
    store = CertificateStore(tmp_path)
    key = store.identity("plant").key
    for number in range(caps.REJECTED_CERTIFICATES + 3):
        with pytest.raises(UntrustedError, match="move"):
            store.check(certificates._issue(f"../../{number}", key, []).certificate)
    assert len(list((tmp_path / "opcua" / "rejected").iterdir())) == caps.REJECTED_CERTIFICATES
