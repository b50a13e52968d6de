import compileall
import gc
import logging
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

# Before PyTorch is imported: tests run side by side, and their subprocesses inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings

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


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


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
        yield


@pytest.fixture
def blank_reports(monkeypatch):
    """For tests that read none, subprocesses included: drawing takes longer than a tiny federation does."""
    monkeypatch.setenv("VERIFI_TEST_BLANK_REPORTS", "1")
    for page in ("run_page", "leaver_page"):
        monkeypatch.setitem(sys.modules, f"verifi.reports.{page}", SimpleNamespace(**{page: lambda *_: b""}))


@pytest.fixture
def private_cache(tmp_path, monkeypatch):
    folder = tmp_path.with_name(f"{tmp_path.name}-cache")
    folder.mkdir()
    monkeypatch.setenv("VERIFI_CACHE", str(folder))
    return folder


@pytest.fixture
def in_background():
    """Runs `serve` or `join`, without TLS, until the test ends or the future's own `stop` is called."""
    stops = []

    def start(function, *arguments, **options):
        stops.append(stop := threading.Event())
        future = threads.submit(function, *arguments, **options, insecure=True, stop=stop)
        future.stop = lambda: stop.set() or future.result(300)
        return future

    with ThreadPoolExecutor(8) as threads:
        yield start
        for stop in stops:
            stop.set()
