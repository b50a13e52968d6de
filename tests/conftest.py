import compileall
import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

# Before PyTorch is imported: tests run side by side, and their subprocesses inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The libraries' objects are never garbage, and every full collection would search them all.
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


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
