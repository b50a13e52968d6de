"""The tests' own tools: a death ends every wait, and seeded secrets reach every process."""

import threading

import pytest
import watching
from watching import Background

import verifi as api
from support import PATIENCE, address_of, peek, tiny, until, verifi

WAITS = {
    "until": lambda on_thread: until(lambda: False),
    "an event": lambda on_thread: threading.Event().wait(PATIENCE),
    "another thread": lambda on_thread: on_thread(lambda stop: stop.wait()).result(),
}


def breaks():
    raise SystemError("the server's own error")


@pytest.mark.parametrize("wait", WAITS)
def test_a_thread_that_dies_ends_a_wait_with_its_error(on_thread, wait):
    with pytest.raises(pytest.fail.Exception, match=r"(?s)breaks died.*the server's own error"):
        Background(breaks)
        WAITS[wait](on_thread)


@pytest.mark.parametrize("fresh", [False, True])
def test_a_command_that_dies_ends_a_wait_with_its_output(tmp_path, start, fresh):
    with pytest.raises(pytest.fail.Exception, match=r"(?s)status 2.*holds no server's or client's state"):
        start("status", "status", tmp_path, fresh=fresh)
        threading.Event().wait(PATIENCE)


def test_a_thread_that_dies_ends_the_wait_for_a_command(tmp_path):
    state = tmp_path / "server"

    def breaks_once_it_runs():
        address_of(state)
        breaks()

    with pytest.raises(pytest.fail.Exception, match="the server's own error"):
        Background(breaks_once_it_runs)
        verifi("server", "demo", "--state", state, "--insecure", "--listen=127.0.0.1:0")


def test_an_error_that_the_test_expects_is_its_own():
    failing = Background(breaks, may_fail=True)
    until(failing.done)
    watching.look()
    with pytest.raises(SystemError):
        failing.result()


def test_a_thread_that_hangs_shows_where(on_thread):
    def hangs(stop):
        stop.wait()

    with pytest.raises(pytest.fail.Exception, match=r"(?s)hangs did not end.*in hangs\n +stop.wait"):
        on_thread(hangs).result(0.2)


def test_secrets_are_seeded_only_on_request(tmp_path, request, start, in_background):
    def key_of(folder):
        address_of(folder)
        return peek(folder, lambda state: state.signing_key().public)

    def keys(parent):
        here, there = (tmp_path / parent / each / "server" for each in ("thread", "command"))
        in_background(api.serve, tiny(), here, listen="127.0.0.1:0")
        start(parent, "server", "demo", "--state", there, "--insecure", "--listen=127.0.0.1:0")
        return {key_of(here), key_of(there)}

    drawn = keys("drawn")
    request.getfixturevalue("seeded_secrets")
    assert (len(drawn), len(keys("seeded") - drawn)) == (2, 1)
