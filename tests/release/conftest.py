import compileall
import io
import shutil
import subprocess
import sys
import tarfile

import pytest

import verifi
from support import ROOT

RELEASED = "9d29e312c6ca8405e77e803ef1a257ef74b3e2f6"
WITHOUT_REPORTS = (
    "import verifi.client.outputs as client, verifi.server.outputs as server; "
    "client.write_report = server.write_report = lambda *_: None"
)


@pytest.fixture(scope="session")
def released_files(tmp_path_factory):
    """That commit's files, with its packages in their installed shape."""
    archive = shutil.which("git") and subprocess.run(
        ["git", "archive", RELEASED], cwd=ROOT, capture_output=True
    )
    if not archive or archive.returncode:
        pytest.skip("needs the project's git history")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for package in [path.parent for path in folder.glob("*/__init__.py") if path.parent.name != "verifi"]:
        package.rename(folder / "verifi" / package.name)
    # Under PYTHONDONTWRITEBYTECODE, every process would compile it again.
    compileall.compile_dir(folder / "verifi", quiet=2)
    return folder


@pytest.fixture(scope="module")
def released_python(released_files):
    """Starts a line of Python, for which `verifi` is that commit's."""
    started = []
    preamble = (
        f"import sys; sys.path.insert(0, {str(released_files)!r}); import verifi.cli; "
        "assert verifi.cli.__file__.startswith(sys.path[0])"
    )

    def start(line, *arguments, reports=True):
        if not reports:
            line = f"{WITHOUT_REPORTS}; {line}"
        command = [sys.executable, "-P", "-c", f"{preamble}; {line}", *map(str, arguments)]
        started.append(subprocess.Popen(command))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def released(released_python):
    """Starts that commit's `verifi` command."""
    return lambda *arguments: released_python("import verifi.cli.main as cli; cli.main()", *arguments)


@pytest.fixture
def without_reports(monkeypatch):
    """Drawing them takes several times as long as a tiny federation does."""
    for side in ("client", "server"):
        monkeypatch.setattr(f"verifi.{side}.outputs.write_report", lambda *_: None)


@pytest.fixture
def own_registries(monkeypatch):
    """What a program registers is gone after the test."""
    for registry in (verifi.MARKERS, verifi.METHODS, verifi.MODELS, verifi.RULES):
        monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))
