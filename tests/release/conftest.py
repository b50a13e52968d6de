"""interrupted.tar.xz is never made again: every release must open it. Its keys guard nothing.

format-1/      Simulations by commit 9d29e312.
format-2/      Simulations by commit c39e029, which also took begun-in-format-1/ on from the notice.
    RUN/MOMENT/             A copy that was taken between two messages, as a power cut would have left it.
                            After a task, the clients have stored their part of it, and the server has not.
    RUN/uninterrupted.json  The summary of that run at its end.
mixed/         Finished federations over gRPC. c39e029 ran the server and the member "new", and 9d29e312 the
               member "old", whose decoded images are in cache/.
status.json    What c39e029's `verifi status` said of the servers, the leavers and the members of mixed/.
scans/, rows/, clinics/, digests/   Their data: scikit-learn's digits and biopsies, and made-up files.
"""

import json
import shutil
import tarfile
from functools import cache
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """Gives an archive's folder, which is only to be read."""

    @cache
    def folder_of(name):
        with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as files:
            files.extractall(folder := tmp_path_factory.mktemp(name), filter="data")
        return folder

    return folder_of


@pytest.fixture(scope="session")
def archive(unpacked):
    return unpacked("interrupted")


@pytest.fixture(scope="session")
def said(archive):
    return json.loads((archive / "status.json").read_text())


@pytest.fixture
def copy_of(archive, tmp_path):
    return lambda path: shutil.copytree(archive / path, tmp_path / path)
