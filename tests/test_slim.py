"""verifi-fl-slim is the same code with fewer requirements. `.ci/wheel` also installs it for real."""

import os
import subprocess
import sysconfig
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from support import PATIENCE, ROOT
from verifi.core.installation import saying_what_to_install

FULL, SLIM = (tomllib.loads((ROOT / folder / "pyproject.toml").read_text()) for folder in (".", "slim"))
FOLDERS = SLIM["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]


def test_the_two_distributions_agree():
    assert set(SLIM["project"]["dependencies"]) < set(FULL["project"]["dependencies"])
    for key in ("dynamic", "requires-python", "license", "scripts"):
        assert SLIM["project"][key] == FULL["project"][key]
    folders = FULL["tool"]["setuptools"]["package-dir"]
    assert {f"../{folder}": name.replace(".", "/") for name, folder in folders.items()} == FOLDERS


def test_the_complete_one_lists_every_package():
    found = {
        ".".join(Path(target, file.parent.relative_to(ROOT / "slim" / source)).parts)
        for source, target in FOLDERS.items()
        for file in (ROOT / "slim" / source).rglob("__init__.py")
    }
    assert found == set(FULL["tool"]["setuptools"]["packages"])


def installed_for(requirements):
    """The distributions that pip would install for these."""
    waiting, seen = [Requirement(each) for each in requirements], {}
    while waiting:
        wanted = waiting.pop()
        for extra in {"", *wanted.extras}:
            if (wanted.name, extra) not in seen:
                seen[wanted.name, extra] = found = distribution(wanted.name)
                further = map(Requirement, found.requires or ())
                waiting += [
                    each for each in further if not each.marker or each.marker.evaluate({"extra": extra})
                ]
    return seen.values()


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_with_only_its_requirements_a_node_leaves_and_is_audited(tmp_path):
    venv.create(home := tmp_path / "venv", symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    links = {
        file.parts[0]: each.locate_file(file.parts[0])
        for each in installed_for(SLIM["project"]["dependencies"])
        for file in each.files
        if file.parts[0] not in ("..", "__pycache__")
    }
    for source, target in FOLDERS.items():
        (site / target).mkdir()
        links |= {f"{target}/{each.name}": each for each in (ROOT / "slim" / source).iterdir()}
    for name, path in links.items():
        (site / name).symlink_to(path)
    (folder := tmp_path / "empty").mkdir()
    command = [home / "bin/python", ROOT / "tests/slim_user.py"]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    ran = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert ran.returncode == 0, ran.stderr


def test_what_a_users_own_code_lacks_is_not_blamed_on_it():
    with pytest.raises(ModuleNotFoundError), saying_what_to_install():
        import no_such_module  # noqa: F401
