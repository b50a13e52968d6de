"""A test marked `own_network` runs again inside new network and process namespaces.

Ray contacts cloud metadata addresses when it starts, so it must never see the real network. And when
the test ends, so does everything that it started.
"""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from watching import watch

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
    has_tools = all(map(shutil.which, ("unshare", "nsenter", "ip", "tc")))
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
            process = subprocess.Popen(
                list(map(str, command)), cwd=self.folder, env=self.environment, stdout=log, stderr=log
            )

        def cause_of_death():
            # The tests end processes by signals, so only VeriFi's statuses for errors count.
            return f"{name} died:\n{self.log(name)}" if process.poll() in (1, 2) else None

        if "verifi" in command:
            watch(SimpleNamespace(cause_of_death=cause_of_death))
        return process

    def run(self, name, *command):
        assert self.start(name, *command).wait(PATIENCE) == 0, self.log(name)

    def start_superlink(self, *options):
        # With this file in the home folder, Ray does not look for a cloud's metadata service.
        (self.folder / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
        (self.folder / "flwr").mkdir()
        (self.folder / "flwr" / "config.toml").write_text(
            '[superlink]\ndefault = "own"\n[superlink.own]\naddress = "127.0.0.1:8000"\ninsecure = true\n'
        )
        self.start("superlink", "flower-superlink", "--insecure", *options)

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", 8000)) == 0

        self.until(listens)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_for(self, name, text):
        self.until(lambda: text in self.log(name))

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.1)


class Switch:
    """A bridge with a host on each port. A host is a network namespace, and shares its port's name."""

    def __init__(self, shell):
        self.shell = shell
        self._ip("ip link add switch up type bridge")

    def add_host(self, name, address):
        """The address is in 192.0.2.0/24. Returns the words that run a command on the host."""
        host = self.shell.start(name, "unshare", "--net", "sleep", "infinity")
        ours = Path("/proc/self/ns/net").readlink()
        self.shell.until(lambda: Path(f"/proc/{host.pid}/ns/net").readlink() != ours)
        there = ("nsenter", "--net", "--target", str(host.pid))
        self._ip(f"ip link add name {name} up master switch type veth peer name cable netns {host.pid}")
        self._ip(f"ip address add {address}/32 dev cable", there)
        self._ip("ip link set cable up", there)
        # CUBIC is the usual congestion control, and fills whatever queue there is.
        self._ip("ip route add 192.0.2.0/24 dev cable congctl cubic", there)
        return there

    def throttle(self, name, rate, queue, burst="16k"):
        """What flows to this host waits in the switch, as in a router. A packet above `burst` is lost."""
        # Start empty: a packet that was already queued and is above the new burst would block the rest.
        self._ip(f"tc qdisc replace dev {name} root pfifo")
        self._ip(f"tc qdisc replace dev {name} root tbf rate {rate} burst {burst} latency {queue}")

    def unplug(self, name):
        """Every packet is lost, and neither end is told."""
        self._ip(f"ip link set dev {name} nomaster")

    @staticmethod
    def counter(there, name):
        """One of a host's TCP statistics."""
        text = subprocess.check_output([*there, "cat", "/proc/net/snmp"], text=True)
        names, values = (line.split() for line in text.splitlines() if line.startswith("Tcp:"))
        return int(values[names.index(name)])

    def _ip(self, command, there=()):
        self.shell.run("ip", *there, *command.split())


@pytest.fixture
def switch(shell):
    # Fixtures also run in the outer process, whose network is the machine's own.
    return Switch(shell) if INSIDE in os.environ else None


@pytest.fixture
def shell(tmp_path):
    yield Shell(tmp_path)
    for log in sorted(tmp_path.glob("*.log")):
        print(f"--- {log.name}\n{log.read_text(errors='replace')[-3000:]}")
