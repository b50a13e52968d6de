"""Who gets in, over real TLS."""

import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import grpc
import pytest

from verifi.core.errors import NetworkError, RefusedError, StateError
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.certificates import new_authority, new_identity
from verifi.transport.connecting import ADMITTED, ENROL, EXCHANGE
from verifi.transport.enrolment import Credentials, enrol
from verifi.transport.health import check_health


def assert_refused(error, cause):
    assert isinstance(error, RefusedError)
    assert cause in str(error)


def test_an_enrolled_client_is_known_by_name_at_any_host_name(bench):
    credentials = bench.enrol("ada")
    assert Credentials.load(bench.folder / "ada") == credentials
    assert {stat.S_IMODE(path.stat().st_mode) for path in (bench.folder / "ada").iterdir()} == {0o600}
    node, _ = bench.join(
        "ada", credentials=credentials, address=Address("localhost", bench.grid.address.port)
    )
    assert bench.values(bench.ask(node)).tolist() == [1, 2, 3]


@pytest.mark.parametrize("shown", ["ours", "none", "foreign"])
def test_only_this_federations_certificates_pass_the_handshake(bench, shown):
    identity = {
        "ours": bench.enrol("ada").identity,
        "none": None,
        "foreign": Authority(bench.folder / "other").visitor(),
    }[shown]
    channel = bench.raw_channel(identity, trusting=bench.authority.server.authority)
    stream = channel.stream_stream(EXCHANGE)(iter([]))
    assert (ADMITTED in dict(stream.initial_metadata())) == (shown == "ours")
    assert stream.code() is (grpc.StatusCode.OK if shown == "ours" else grpc.StatusCode.UNAVAILABLE)


def test_an_invitation_is_good_for_enrolment_only(bench):
    stream = bench.raw_channel(bench.invite("ada").identity).stream_stream(EXCHANGE)(iter([]))
    assert stream.code() is grpc.StatusCode.PERMISSION_DENIED
    assert "not that of an enrolled client" in stream.details()


def test_a_members_certificate_is_no_invitation(bench):
    posing = bench.invite("bob").model_copy(update={"identity": bench.enrol("ada").identity})
    with pytest.raises(RefusedError, match="does not know this invitation"):
        enrol(posing, bench.folder / "bob")


def test_a_malformed_request_does_not_spend_the_invitation(bench):
    invitation = bench.invite("ada")
    with pytest.raises(grpc.RpcError, match="malformed"):
        bench.raw_channel(invitation.identity).unary_unary(ENROL)(b"nonsense")
    assert enrol(invitation, bench.folder / "ada").name == "ada"


def test_an_invitation_works_once(bench):
    invitation = bench.invite("ada")
    enrol(invitation, bench.folder / "first")
    with pytest.raises(RefusedError, match="already been used"):
        enrol(invitation, bench.folder / "second")


def test_an_expired_invitation_is_refused(bench):
    with pytest.raises(RefusedError, match="expired"):
        enrol(bench.invite("ada", timedelta(microseconds=1)), bench.folder / "ada")


def test_a_crash_before_the_certificate_is_stored_loses_nothing(bench):
    invitation, folder = bench.invite("ada"), bench.folder / "ada"
    first = enrol(invitation, folder)
    (folder / "tls-credentials.json").unlink()
    assert enrol(invitation, folder) == first


def test_an_enrolled_folder_needs_no_server_to_enrol_again(bench):
    invitation, folder = bench.invite("ada"), bench.folder / "ada"
    first = enrol(invitation, folder)
    assert enrol(invitation, folder, address=bench.reserve_port(), patience=0) == first


def test_enrolment_waits_for_a_server_that_starts_later(bench, caplog):
    address = bench.reserve_port()
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(enrol, bench.invite("ada"), bench.folder / "ada", address=address, patience=120)
        bench.until(lambda: f"Waiting for the server at {address}" in caplog.text)
        bench.serve(bench.authority, address)
        assert pending.result().address == address


def test_enrolment_can_be_stopped(bench):
    stop = threading.Event()
    stop.set()
    with pytest.raises(NetworkError, match="Stopped"):
        enrol(bench.invite("ada"), bench.folder / "ada", address=bench.reserve_port(), stop=stop)


def test_a_revoked_client_stays_out_until_invited_anew(bench):
    old, unused = bench.enrol("ada"), bench.invite("ada")
    Authority(bench.folder / "tls").revoke("ada")
    assert_refused(bench.refusal(bench.link("ada", credentials=old)), "revoked")
    with pytest.raises(RefusedError, match="revoked"):
        enrol(unused, bench.folder / "ada")

    bench.join("ada")
    assert_refused(bench.refusal(bench.link("ada", credentials=old)), "revoked")


def test_a_client_refuses_a_server_with_the_wrong_authority(bench):
    impostor = bench.serve(Authority(bench.folder / "other"))
    assert_refused(bench.refusal(bench.link("ada", address=impostor.address)), "not certified by")
    with pytest.raises(RefusedError, match="not certified by"):
        enrol(bench.invite("bob"), bench.folder / "bob", address=impostor.address)


def test_a_member_cannot_pose_as_the_server(bench):
    posing = Authority(bench.folder / "tls")
    posing.server = bench.enrol("mallory").identity
    assert_refused(bench.refusal(bench.link("ada", address=bench.serve(posing).address)), "not certified by")


def test_an_expired_server_certificate_points_to_the_clock(bench):
    issuer = new_authority()
    expired = Authority(bench.folder / "tls")
    expired.server = new_identity(issuer, timedelta(days=-1), server=True)
    credentials = bench.enrol("ada").model_copy(update={"identity": new_identity(issuer, timedelta(days=1))})
    link = bench.link("ada", credentials=credentials, address=bench.serve(expired).address)
    assert_refused(bench.refusal(link), "has expired. Check this machine's clock")


def test_a_tls_mismatch_is_named_in_both_directions(bench):
    assert_refused(bench.refusal(bench.link("ada", credentials=None)), "uses TLS, and this client does not")
    assert_refused(bench.refusal(bench.link("bob", address=bench.serve(None).address)), "does not use TLS")


def test_one_folder_belongs_to_one_federation(bench):
    ours = bench.enrol("ada")
    other = Authority(bench.folder / "other").invite("ada", bench.reserve_port(), timedelta(days=1))
    with pytest.raises(RefusedError, match="another federation"):
        enrol(other, bench.folder / "ada")
    assert Credentials.load(bench.folder / "ada") == ours


def test_damaged_credentials_are_reported_and_left_alone(bench):
    bench.enrol("ada")
    path = bench.folder / "ada" / "tls-credentials.json"
    path.write_text("{")
    with pytest.raises(StateError, match="cut short"):
        bench.enrol("ada")
    assert path.read_text() == "{"


def test_health(bench):
    assert check_health(Address("0.0.0.0", bench.grid.address.port), bench.authority)
    assert check_health(bench.serve(None).address, None)
    assert not check_health(bench.grid.address, None)
    assert not check_health(bench.reserve_port(), bench.authority)
