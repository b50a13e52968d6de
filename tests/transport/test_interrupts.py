"""Ctrl-C ends a command without a traceback, wherever it lands."""

import subprocess
import sys

import pytest
from watching import PATIENCE

COMMAND = """
import gc, signal, sys, verifi.cli.main as cli
from verifi.core.errors import StateError
from verifi.core.progress import report_progress

def ctrl_c(*_):
    signal.raise_signal(signal.SIGINT)

def turned_into(error):
    try:
        ctrl_c()
    except KeyboardInterrupt:
        raise error

def command(**_):
    exec(sys.argv[1])
    report_progress("Round", 1, 2)
    print("went on")

signal.signal(signal.SIGINT, signal.default_int_handler)
cli.app = command
cli.main()
"""
MOMENTS = {
    "a finaliser": "type('Finalised', (), {'__del__': ctrl_c})()",
    "a collection": "gc.callbacks.append(lambda *_: (gc.callbacks.clear(), ctrl_c())); gc.collect()",
    "code that makes it an error of its own": "turned_into(ValueError())",
    "code whose error passes for one of ours": "turned_into(StateError('It is damaged.'))",
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_ctrl_c_at_a_bad_moment_is_neither_lost_nor_shown_as_an_error(moment):
    line = [sys.executable, "-c", COMMAND, MOMENTS[moment]]
    result = subprocess.run(line, capture_output=True, text=True, timeout=PATIENCE)
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "")
