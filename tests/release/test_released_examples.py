"""The released commit's examples, unchanged, on today's code."""

import re
import runpy

import pytest

PRINTS = {
    "new_marker.py": r"erased; at most 0\.\d+% remains; marker upside-down: passed .*",
    "new_method.py": r"unproven; at most \d+% remains; marker none .*",
    "own_model.py": r"9\d% accuracy; client-1: erased; at most 0\.\d+% remains; marker em: passed .*",
}


@pytest.mark.parametrize("example", PRINTS)
def test_it_prints_its_verdict(example, released_files, own_registries, without_reports, capsys):
    # In this process, since importing PyTorch again would cost more than the example does.
    runpy.run_path(str(released_files / "examples" / example), run_name="__main__")
    assert re.fullmatch(PRINTS[example], capsys.readouterr().out.strip())
