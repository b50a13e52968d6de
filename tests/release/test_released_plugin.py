"""The programs of released_plugin.py see and make the same on today's code as on the released commit's."""

import importlib
import json
import re
import shutil
import sys
from pathlib import Path

import pytest

from support import PATIENCE

# The method that the claim names, and the verdict.
ENDINGS = {
    "registered_in_process": ("my-method", "erased"),
    "registered_by_entry_point": ("packaged-method", "erased"),
    "rewinding_to_the_start": ("Replays", "erased"),
    "giving_way_in_prepare": ("unwind", "erased"),
    "giving_way_in_review": ("rt", "erased"),
    "own_method_named_store": ("StoreIsAMethod", "erased"),
    "own_attribute_named_store": ("StoreIsAnAttribute", "erased"),
    "own_store_in_a_subclass_of_unwind": ("unwind", "erased"),
    "counting_reviews": ("CountsItsReviews", "erased"),
    "stock_strategies": ("rt", "erased"),
    "removal_by_the_operator": ("rt", "erased"),
    "cheating_server": ("unwind", "retained"),
    "errors": (None, None),
    "across_machines": ("rt", None),
}

WITHOUT_A_PROOF = ENDINGS.keys() - {
    *("giving_way_in_prepare", "giving_way_in_review", "removal_by_the_operator"),
    *("cheating_server", "errors", "across_machines"),
}


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    """As an installed package, with its entry points."""
    site = tmp_path_factory.mktemp("site")
    shutil.copy(Path(__file__).with_name("released_plugin.py"), site)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        module = importlib.import_module("released_plugin")
        (about := site / "released_plugin-1.dist-info").mkdir()
        (about / "METADATA").write_text("Name: released-plugin\nVersion: 1\n")
        (about / "entry_points.txt").write_text(module.ENTRY_POINTS)
        assert module.PROGRAMS.keys() == ENDINGS.keys()
        yield module
    del sys.modules["released_plugin"]


@pytest.fixture(scope="module")
def seen_then(plugin, released_python, tmp_path_factory):
    out = tmp_path_factory.mktemp("then")
    line = "sys.path.append(sys.argv[1]); import released_plugin; released_plugin.main(sys.argv[2])"
    assert released_python(line, Path(plugin.__file__).parent, out, reports=False).wait(PATIENCE) == 0
    return {path.stem: json.loads(path.read_text()) for path in out.glob("*.json")}


@pytest.mark.parametrize("program", ENDINGS)
def test_it_runs_as_it_did(program, plugin, seen_then, own_registries, without_reports, tmp_path):
    then = seen_then[program]
    assert (then.get("method"), then.get("verdict")) == ENDINGS[program]
    now = json.loads(json.dumps(plugin.PROGRAMS[program](tmp_path)))
    if "earlier" in then:
        # That release's headline gave the tracer's bound, and today's gives the proof's.
        for seen in (then, now):
            seen["earlier"][2] = re.sub(r"at most \S+%", "", seen["earlier"][2])
    assert now == then | ({"verdict": "unproven"} if program in WITHOUT_A_PROOF else {})
