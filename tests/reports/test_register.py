import csv
import json
from datetime import UTC, datetime, timedelta

import pytest
from ended_cases import facts_of, text_of
from typer.testing import CliRunner

from verifi.cli.main import app
from verifi.core.errors import UsageError
from verifi.core.lifecycle import CaseRecord
from verifi.core.summary import Summary, WithdrawalRecord
from verifi.reports.register import RegisterRow, register_csv, register_of
from verifi.reports.run_page import run_page

MARCH = datetime(2026, 3, 1, 12, tzinfo=UTC)
REMOVAL = "verified, by the server's own audit, keys not checked"


def case(name, notice_round, days, kind=CaseRecord, **others):
    """It was closed after that many days or, with None, is still open."""
    fields = {"name": name, "method": "rt", "notice_round": notice_round, "received_time": MARCH}
    if days is None:
        return kind(**fields | {"phase": "marking"} | others)
    closed = {"phase": "left", "closed_at": notice_round + 5, "closed_time": MARCH + timedelta(days)}
    return kind(**fields | closed | others)


@pytest.fixture
def summary(run):
    return Summary.model_validate_json((run / "summary.json").read_bytes())


@pytest.fixture
def busy(summary):
    cases = (
        case("silent", 1, 0.9),
        case("kept", 2, 2.9, has_verdict=True),
        case("removed", 4, -1, removed_by_operator=True, proof=facts_of("proven").verdict.proof),
        case("old", 5, 1, has_verdict=True, received_time=None),
        case("idle", 6, 0, has_verdict=True),
        case("open", 7, None, method="=1+1"),
    )
    leavers = tuple(facts_of(each).verdict for each in ("retained", "unproven", "never trained, no proof"))
    verdict = facts_of("keys checked").verdict
    withdrawal = case("stays", 3, 31, WithdrawalRecord, is_withdrawal=True, segment=2, verdict=verdict)
    changes = {"cases": cases, "leavers": leavers, "withdrawals": (withdrawal,), "history": ()}
    return summary.model_copy(update=changes)


def status(*arguments):
    return CliRunner().invoke(app, ["status", *map(str, arguments)])


def test_each_request_gets_its_own_days_verdict_and_proof(busy):
    register = register_of(busy, MARCH + timedelta(40.5))
    assert [(r.name, r.subject, r.days_open, r.verdict_in_words(), r.proof_in_words()) for r in register] == [
        ("silent", "departure", 0, "none sent", "not checked"),
        ("kept", "departure", 2, "retained", "unavailable"),
        ("stays", "withdrawal 2", 31, "erased, proven", "verified"),
        ("removed", "removal", 0, "none, as nobody tests a removal", REMOVAL),
        ("old", "departure", None, "unproven", "unavailable"),
        ("idle", "departure", 0, "inconclusive, nothing to erase", "unavailable"),
        ("open", "departure", 40, "none yet", "none yet"),
    ]
    assert [each.name for each in register if each.proven] == ["stays"]
    assert register[4].dates_in_words() == ("unknown", "2 Mar 2026, 12:00 UTC", "unknown")
    assert register[6].dates_in_words() == ("1 Mar 2026, 12:00 UTC", "not yet", "40")


def test_the_servers_page_has_it_and_says_until_when_it_counts(busy, run):
    text = text_of(run_page(busy))
    assert "stays withdrawal 2 1 Mar 2026, 12:00 UTC 1 Apr 2026, 12:00 UTC 31 erased, proven verified" in text
    assert "Open requests are counted until" in text
    closed = text_of((run / "report.html").read_bytes())
    assert "Register of requests" in closed and "counted until" not in closed


def test_the_csv_keeps_text_as_text_and_has_a_header_when_empty(busy):
    *_, last = csv.DictReader(register_csv(register_of(busy)).decode().splitlines())
    assert (last["method"], last["received"], last["closed"]) == ("'=1+1", "2026-03-01T12:00:00Z", "")
    assert list(csv.reader(register_csv([]).decode().splitlines())) == [list(RegisterRow.model_fields)]


def test_status_gives_the_same_register_as_text_json_and_csv(run, summary, tmp_path):
    found = json.loads(status(run, "--json", "--csv", tmp_path / "register.csv").stdout)
    [row], [exported] = (
        found["register"],
        csv.DictReader((tmp_path / "register.csv").read_text().splitlines()),
    )
    assert exported == {key: "" if value is None else str(value) for key, value in row.items()}
    assert (row["name"], row["verdict"], row["proof"], row["proven"]) == (
        "client-1",
        "erased",
        "verified",
        True,
    )
    times = [datetime.fromisoformat(row[key]) for key in ("received", "closed")]
    assert times == [summary.cases[0].received_time, summary.cases[0].closed_time]
    text = " ".join(status(run).stdout.split())
    assert f"client-1, departure Dates received {register_of(summary)[0].dates_in_words()[0]}; closed" in text
    assert "Verdict erased, proven; proof: verified, keys not checked" in text


def test_only_a_server_has_one_and_it_replaces_no_state(run, tmp_path):
    for folder, file, cause in (
        (run / "clients/client-1", tmp_path / "register.csv", "only a server"),
        (run, tmp_path / "server.db", "does not end in .csv"),
    ):
        error = status(folder, "--csv", file).exception
        assert isinstance(error, UsageError) and cause in error.cause and not file.exists()
