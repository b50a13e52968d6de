import re
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from typer.testing import CliRunner

from verifi.cli.main import app
from verifi.client import outputs as client_outputs
from verifi.client.state import ClientState
from verifi.core.errors import UsageError
from verifi.core.evidence.verdict import LIMITS_OF_ERASED
from verifi.core.layout import Schema
from verifi.core.summary import Summary
from verifi.lab.reporting import rebuild_reports
from verifi.reports.leaver_page import leaver_page
from verifi.reports.overview import Facts
from verifi.reports.run_page import run_page
from verifi.server import outputs as server_outputs
from verifi.server.state import ServerState

PAGES = ["report.html", "clients/client-1/report.html"]
CERTIFICATE = "clients/client-1/certificate.html"
MARKUP = "<img src=x onerror=alert(1)></svg>$\\frac{$ {{7*7}}"


@pytest.fixture
def findings(run):
    with ClientState(run / "clients/client-1") as state:
        return state.findings()


@pytest.fixture
def summary(run):
    return Summary.model_validate_json((run / "summary.json").read_bytes())


@pytest.mark.parametrize("page", PAGES)
def test_a_page_fits_a_phone_and_gives_the_qualified_verdict(run, findings, browser, page):
    browser.open(run / page)
    assert browser.faults() == []
    first = browser.run("return document.querySelector('main > .verdict').innerText")
    assert browser.run("return document.querySelector('main > *').matches('.verdict, .overview')")
    assert "client-1: erased" in first
    assert findings.verdict.qualified() in first and findings.verdict.qualified().endswith(", proven")
    assert "keys were not checked" in first
    assert findings.verdict.marker.in_words() in first
    assert LIMITS_OF_ERASED in browser.text()
    charts = browser.run("return [...document.querySelectorAll('svg')].map(each => each.ariaLabel)")
    assert {"Tracer", "How much remains", "Which rounds remain", "Marker"} < set(charts)


def test_the_browser_notices_faults(browser, tmp_path):
    (tmp_path / "bad.html").write_text(
        "<p style='width:500px'>x</p><img src=gone.png><script>nothing()</script>"
    )
    browser.open(tmp_path / "bad.html")
    faults = " ".join(browser.faults())
    assert all(sign in faults for sign in ("pixels wide", "gone.png", "nothing is not defined"))


@pytest.mark.parametrize(
    ("scheme", "media", "is_dark"),
    [("light", "screen", False), ("dark", "screen", True), ("dark", "print", False)],
)
def test_charts_follow_dark_mode_but_print_in_black(run, browser, scheme, media, is_dark):
    browser.open(run / PAGES[1], scheme=scheme, media=media)
    paper, *inks = browser.run(
        "return [getComputedStyle(document.body).backgroundColor,"
        " ...[...document.querySelectorAll('svg text')].map(each => getComputedStyle(each).fill)]"
    )
    is_light = {colour: sum(map(int, re.findall(r"\d+", colour))) > 384 for colour in (paper, *inks)}
    assert is_light[paper] != is_dark
    assert {is_light[ink] for ink in inks} == {is_dark}


def test_only_the_leaver_sees_its_marked_samples(run):
    assert "data:image/png" not in (run / PAGES[0]).read_text()
    assert (run / PAGES[1]).read_text().count("data:image/png") == 10
    assert stat.S_IMODE((run / PAGES[1]).stat().st_mode) == 0o600
    assert (run / PAGES[1]).stat().st_mtime_ns <= (run / "clients/client-1/verdict.json").stat().st_mtime_ns


@pytest.mark.parametrize(("kind", "shape"), [("images", (3, 8, 8)), ("audio", (1, 8, 9)), ("table", (4,))])
def test_markup_in_names_stays_text(findings, browser, tmp_path, kind, shape):
    marker = findings.verdict.marker.model_copy(update={"name": "</svg><b>", "metric": "$\\frac{$<i>"})
    verdict = findings.verdict.model_copy(update={"marker": marker, "reason": "a\u202eb" + "long" * 50})
    changed = findings.model_copy(update={"verdict": verdict, "settings": {"data.label": MARKUP}})
    marks = {"inputs": np.ones((2, *shape)), "labels": np.array([0, 1])}
    schema = Schema(kind=kind, shape=shape, classes=(MARKUP, "=1+1"))
    (tmp_path / "page.html").write_bytes(leaver_page(changed, Facts(None, verdict, None), marks, schema))
    browser.open(tmp_path / "page.html")
    assert browser.faults() == []
    assert browser.text().count(MARKUP) == 2
    assert "=1+1" in browser.text() and "a\\u202eb" in browser.text()
    assert browser.run("return document.querySelectorAll('b, i, [onerror]').length") == 0


def test_unfinished_and_empty_records_make_pages(summary, findings):
    case = summary.cases[0].model_copy(
        update={"unlearned_at": None, "closed_at": None, "phase": "unlearning"}
    )
    unfinished = Summary.model_validate(
        dict(summary) | {"cases": [dict(case)], "leavers": [], "finished": False}
    )
    assert b"The case of client-1 is open" in run_page(unfinished)
    empty = summary.model_copy(
        update={"cases": (), "leavers": (), "history": (), "accuracy": None, "rounds": 0}
    )
    assert b"Nobody has asked to leave" in run_page(empty)
    untested = findings.model_copy(update={"checkpoints": (), "traces": ()})
    assert b"The server signed nothing" in leaver_page(
        untested, Facts(None, findings.verdict, None), {}, None
    )


def test_threads_draw_the_same_page(summary):
    with ThreadPoolExecutor(3) as threads:
        assert set(threads.map(run_page, [summary] * 3)) == {run_page(summary)}


def test_the_command_draws_the_same_pages_again(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy", ignore=shutil.ignore_patterns("*.html"))
    result = CliRunner().invoke(app, ["report", str(copy)])
    assert result.stdout.splitlines() == [
        *(f"Report: {copy / page}" for page in PAGES),
        f"Certificate: {copy / CERTIFICATE}",
    ]
    assert all((copy / page).read_bytes() == (run / page).read_bytes() for page in (*PAGES, CERTIFICATE))


@pytest.mark.parametrize(
    ("folder", "cause"), [("nowhere", "holds no server"), ("clients/client-0", "verdict yet")]
)
def test_a_folder_without_a_report_says_why(run, folder, cause):
    with pytest.raises(UsageError, match=cause):
        rebuild_reports(run / folder)


def test_a_failure_to_draw_costs_nothing_else(run, tmp_path, caplog):
    outputs = shutil.ignore_patterns("*.html", "verdict.json", "receipt.json", "summary.json")
    copy = shutil.copytree(run, tmp_path / "copy", ignore=outputs)
    for page in PAGES:
        (copy / page).mkdir()
    with ServerState(copy) as server, ClientState(copy / "clients/client-1") as leaver:
        server_outputs.write_outputs(server, report=True)
        client_outputs.write_outputs(leaver, report=True)
    assert caplog.text.count("could not be drawn") == 2
    for name in (
        "summary.json",
        "clients/client-1/verdict.json",
        "clients/client-1/receipt.json",
        CERTIFICATE,
    ):
        assert (copy / name).read_bytes() == (run / name).read_bytes()


def test_writing_outputs_needs_no_heavy_import():
    modules = "verifi.server.outputs, verifi.client.outputs, verifi.reports.certificate"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "verifi.server.outputs" in loaded and not loaded & {"matplotlib", "torch"}
