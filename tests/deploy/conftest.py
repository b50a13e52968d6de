"""A test marked `own_network` runs again inside new network and process namespaces.

Ray contacts cloud metadata addresses when it starts, so it must never see the real network. And when
the test ends, so does everything that it started.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

INSIDE = "VERIFI_TEST_OUTER_NETWORK"
UNSHARE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
PATIENCE = 1200


def pytest_configure(config):
    config.addinivalue_line("markers", "own_network: takes minutes, and runs in a network namespace")


def pytest_runtest_setup(item):
    if not item.get_closest_marker("own_network") or INSIDE in os.environ:
        return
    if not os.environ.get("VERIFI_SLOW_TESTS"):
        pytest.skip("takes minutes: set VERIFI_SLOW_TESTS=1")
    has_tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not has_tools or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("cannot make network namespaces: needs Linux, root and iproute2")


def pytest_pyfunc_call(pyfuncitem):
    if not pyfuncitem.get_closest_marker("own_network"):
        return None
    network = str(Path("/proc/self/ns/net").readlink())
    if INSIDE in os.environ:
        assert os.environ[INSIDE].startswith("net:[") and os.environ[INSIDE] != network
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return None
    inner = subprocess.run(
        [*UNSHARE, sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", pyfuncitem.nodeid],
        cwd=pyfuncitem.config.rootpath,
        env=os.environ | {INSIDE: network},
        capture_output=True,
        text=True,
    )
    assert inner.returncode == 0 and "1 passed" in inner.stdout, inner.stdout + inner.stderr
    return True


class Shell:
    """Runs installed commands in a scratch home, each with a log of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = os.environ | {
            "HOME": str(folder),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "OMP_NUM_THREADS": "1",
            "FLWR_HOME": str(folder / "flwr"),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "RAY_USAGE_STATS_ENABLED": "0",
        }

    def start(self, name, *command):
        with (self.folder / f"{name}.log").open("ab") as log:
            return subprocess.Popen(
                list(map(str, command)), cwd=self.folder, env=self.environment, stdout=log, stderr=log
            )

    def run(self, name, *command):
        assert self.start(name, *command).wait(PATIENCE) == 0, self.log(name)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_for(self, name, text):
        self.until(lambda: text in self.log(name))

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.1)


@pytest.fixture
def shell(tmp_path):
    yield Shell(tmp_path)
    for log in sorted(tmp_path.glob("*.log")):
        print(f"--- {log.name}\n{log.read_text(errors='replace')[-3000:]}")
