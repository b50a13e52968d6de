"""Names that differ only in case, which Windows and macOS take for one file or folder."""

from datetime import timedelta

import pytest

from verifi.core.errors import UsageError
from verifi.server import membership
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.certificates import new_key, signing_request
from verifi.transport.invitation import Invitation


def invite(folder, names, out):
    return membership.invite(names, folder / "server", folder / out, address="127.0.0.1:9400")


def enrol(authority, name):
    invitation = authority.invite(name, Address("127.0.0.1"), timedelta(days=1))
    return authority.redeem(invitation.identity.certificate, signing_request(new_key()))


def test_two_such_names_are_not_invited_together(tmp_path):
    with pytest.raises(UsageError, match="Ada and ada differ only in case"):
        invite(tmp_path, ["bo", "Ada", "ada"], "out")
    assert not list(tmp_path.glob("out/*"))


def test_an_invitation_does_not_take_the_file_of_another_name(tmp_path):
    invite(tmp_path, ["Ada", "bo"], "out")
    with pytest.raises(UsageError, match=r"ada\.json and Ada\.json in .* differ only in case"):
        invite(tmp_path, "ada", "out")
    # A misspelt name that never enrolled stands in nobody's way.
    (tmp_path / "out/Ada.json").unlink()
    assert [Invitation.read(path).name for path in invite(tmp_path, ["ada", "bo"], "out")] == ["ada", "bo"]


def test_a_members_name_is_taken_in_every_case_until_it_has_left(tmp_path):
    authority = Authority(tmp_path / "server/tls")
    enrol(authority, "Ada")
    with pytest.raises(UsageError, match="ADA and Ada differ only in case"):
        invite(tmp_path, "ADA", "new.json")
    authority.revoke("Ada")
    invite(tmp_path, "ADA", "new.json")


def test_such_names_that_a_server_already_has_keep_working(tmp_path):
    authority = Authority(tmp_path / "server/tls")
    certificates = [enrol(authority, name) for name in ("Ada", "ada")]
    assert [authority.member_name(each) for each in certificates] == ["Ada", "ada"]
    authority.revoke("ada")
    [path] = invite(tmp_path, "ada", "again.json")
    assert Invitation.read(path).name == "ada"
