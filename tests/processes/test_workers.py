"""`verifi client --workers`, where several processes share a range of clients."""

import json
import signal

import psutil
import pytest
from watching import unwatch

from support import ROOT, address_of, peek, simulate, tiny, tiny_flags, until

pytestmark = pytest.mark.usefixtures("blank_reports", "seeded_secrets")

# Workers that load no PyTorch start in a fraction of the time.
TASK = f"--task={ROOT / 'tests' / 'numpy_tasks.py'}:Network"


@pytest.fixture
def federate(tmp_path, start):
    def federate(*options, may_fail=False, **settings):
        state = tmp_path / "server"
        flags = ["--insecure", "--listen", "127.0.0.1:0", "--exit-when-done", *tiny_flags(**settings)]
        server = start("server", "server", "demo", "--state", state, *flags, *({TASK} & {*options}))
        joining = ["--state", tmp_path / "clients", "--server", address_of(state), "--insecure"]
        return server, start(
            "host", "client", *joining, "--partition=0-7", "--workers=2", *options, may_fail=may_fail
        )

    return federate


def workers_of(host):
    children = psutil.Process(host.process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_workers_train_the_model_that_a_simulation_does(tmp_path, federate):
    assert [each.wait() for each in federate("--no-tracer")] == [0, 0]
    digest = json.loads((tmp_path / "server" / "summary.json").read_text())["model_sha256"]
    assert simulate(tiny(), tmp_path / "simulated", tracer=False).model_sha256 == digest


def test_a_leaver_among_workers_is_heard_and_catches_a_server_that_does_nothing(federate):
    server, host = federate(TASK, "--name=client-2", "--leave-at=6", unlearning__method="nf")
    assert [server.wait(), host.wait()] == [0, 3]
    assert host.output().count("client-2: Giving notice") == 1
    assert "client-2: retained" in host.output()


def test_a_workers_error_reaches_the_user_with_its_mend(tmp_path, federate):
    _, host = federate("--partition=8-9", may_fail=True)
    assert host.wait() != 0
    assert "Use --partition 0 to 7" in host.output()


def test_no_worker_outlives_its_host_and_the_range_can_start_again(tmp_path, federate):
    _, host = federate(TASK, federation__rounds=100_000)

    def latest():
        return peek(tmp_path / "server", lambda state: state.position().latest) or 0

    for end, status in (
        (lambda workers: workers[0].kill(), 1),
        (lambda _: host.kill(), -signal.SIGKILL),
        (lambda _: host.interrupt(signal.SIGINT), 130),
    ):
        if host.process.poll() is not None:
            host.start()
        before = latest()
        until(lambda before=before: latest() > before + 2)
        workers = workers_of(host)
        assert len(workers) == 2
        unwatch(host)
        end(workers)
        assert host.wait() == status
        until(lambda workers=workers: all(map(has_ended, workers)))
    assert "A worker process died" in host.output()
    assert "Warning" not in host.output()


def test_ctrl_c_while_the_workers_start_prints_no_traceback(federate):
    _, host = federate()
    until(lambda: any("torch" in each.path for w in workers_of(host) for each in w.memory_maps()))
    host.interrupt(signal.SIGINT)
    assert host.wait() == 130
