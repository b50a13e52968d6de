import compileall
import gc
import logging
import os
import shutil
import sys
import threading
from functools import partial
from pathlib import Path

# Before PyTorch is imported: tests run side by side, and their subprocesses inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
import watching
from hypothesis import settings
from startup import stand_ins

import forking

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

MEMORY = Path("/dev/shm")
# A whole run leaves 2.5 GB, in tens of thousands of files.
ROOM_NEEDED = 8 * 2**30


def has_room_in_memory():
    if not os.access(MEMORY, os.W_OK):
        return False
    return shutil.disk_usage(MEMORY).free > ROOM_NEEDED and not os.statvfs(MEMORY).f_flag & os.ST_NOEXEC


@pytest.fixture(scope="session", autouse=True)
def folders_of_a_passed_run_are_removed(request, tmp_path_factory):
    """Only at the end: a test's folder that went at once would lend its name to the next test."""
    yield
    if not request.session.testsfailed and str(tmp_path_factory.getbasetemp()).startswith(str(MEMORY)):
        shutil.rmtree(tmp_path_factory.getbasetemp(), ignore_errors=True)


def pytest_configure():
    # Flushing and deleting those files takes a disk minutes. `--basetemp` puts them on one all the same.
    if has_room_in_memory():
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(MEMORY))


def pytest_collection_finish():
    # The libraries' objects are never garbage, and every full collection would search them all.
    gc.freeze()


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_setup():
    with watching.watching():
        return (yield)


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_call():
    with watching.watching():
        return (yield)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_teardown():
    watching.unwatch_all()


@pytest.fixture(autouse=True)
def seeded():
    # `torch.manual_seed` takes milliseconds, to note its caller for a GPU that may start later.
    torch.default_generator.manual_seed(0)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(0)


@pytest.fixture(autouse=True)
def loggers_are_left_as_they_were():
    """Tests run in any order, and some wait for a line of the log."""

    def settings():
        loggers = map(logging.getLogger, ("verifi", "verifi.client", "verifi.server"))
        return [(each.level, each.propagate, list(each.handlers)) for each in loggers]

    before = settings()
    yield
    assert settings() == before


@pytest.fixture(scope="session", autouse=True)
def quick_subprocesses():
    tests = Path(__file__).parent
    # Under PYTHONDONTWRITEBYTECODE, each of them would compile the whole product again.
    for package in tests.parent.glob("*/__init__.py"):
        compileall.compile_dir(package.parent, quiet=2)
    with pytest.MonkeyPatch.context() as patch:
        inherited = os.pathsep if os.environ.get("PYTHONPATH") else None
        patch.setenv("PYTHONPATH", str(tests / "startup"), prepend=inherited)
        forking.note_usual_start()
        yield


@pytest.fixture
def blank_reports(monkeypatch):
    """For tests that read none, subprocesses included: drawing takes longer than a tiny federation does."""
    monkeypatch.setenv(stand_ins.BLANK_REPORTS, "1")
    for name, page in stand_ins.blank_pages().items():
        monkeypatch.setitem(sys.modules, name, page)


@pytest.fixture
def seeded_secrets(monkeypatch):
    """Real servers and clients, subprocesses included, get the same secrets in every run.

    With those of the operating system, an honest server is doubted about once in a hundred times.
    """
    monkeypatch.setenv(stand_ins.SECRETS_SEED, "0")
    stand_ins.seed_secrets(monkeypatch.setattr)


@pytest.fixture
def private_cache(tmp_path, monkeypatch):
    folder = tmp_path.with_name(f"{tmp_path.name}-cache")
    folder.mkdir()
    monkeypatch.setenv("VERIFI_CACHE", str(folder))
    return folder


@pytest.fixture
def on_thread():
    """Runs a function that takes `stop`, until the test ends or the future's own `stop` is called."""
    started = []

    def start(function, *arguments, **options):
        started.append(watching.Background(function, *arguments, **options, stop=threading.Event()))
        return started[-1]

    yield start
    for each in started:
        each.ask_to_stop()
    for each in started:
        each.exception()


@pytest.fixture
def in_background(on_thread):
    """Runs `serve` or `join`, without TLS."""
    return partial(on_thread, insecure=True)
