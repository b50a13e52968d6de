"""Looks at folders that a release wrote through the commands, whose output is stable."""

import json
from datetime import UTC, datetime

from typer.testing import CliRunner

from support import until
from verifi.cli.main import app


def command(*arguments):
    """In this process, since starting one takes longer than any of these commands."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def answer(*arguments):
    result = command(*arguments, "--json")
    return result.exit_code, json.loads(result.stdout)


def status_of(folder):
    code, status = answer("status", folder)
    assert code == 0
    return status


def new_address(folder, stored):
    """Waits until a server runs on the folder again."""
    until(lambda: status_of(folder)["address"] != stored)
    return status_of(folder)["address"]


def assert_holds(found, said, where):
    """Fields may be added. An "erased" without a proof has another name now, and tests of its own."""
    if isinstance(said, dict):
        if said.get("days_open") is not None and said["status"] == "open":
            # The request has stayed open since. A day may also end between the command and this line.
            days = (datetime.now(UTC) - datetime.fromisoformat(said["received"])).days
            said = said | {"days_open": days - (found["days_open"] == days - 1)}
        renamed = {"verdict", "reason"} if is_unproven(said) else set()
        for key in said.keys() - renamed:
            assert_holds(found[key], said[key], f"{where}: {key}")
    elif isinstance(said, list):
        assert len(found) == len(said), where
        for index, pair in enumerate(zip(found, said, strict=True)):
            assert_holds(*pair, f"{where}: {index}")
    else:
        assert found == said, where


def is_unproven(said):
    """Of a verdict, or of a row of the register."""
    proof = said.get("proof")
    status = proof["status"] if isinstance(proof, dict) else proof
    return said.get("verdict") == "erased" and status != "verified"
