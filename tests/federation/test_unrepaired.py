"""A model that has not recovered says so wherever it is shown or used."""

from datetime import UTC, datetime

import pytest
from ended_cases import no_charts as no_charts
from ended_cases import text_of

import verifi
from stored_folders import command
from support import few, simulate, warnings_in
from verifi.server.metrics import federation_metrics
from verifi.server.state import ServerState
from verifi.transport.grpc_grid import Traffic

pytestmark = pytest.mark.usefixtures("no_charts")

FOLDERS = (".", "clients/client-0", "clients/client-2")
"""The server's, a member's and the leaver's."""


def says_unrepaired(run, caplog):
    with ServerState(run) as state:
        metrics = {
            each.name: each.samples for each in federation_metrics(state, datetime.now(UTC), Traffic())
        }
    said = {"metric": metrics["verifi_model_unrepaired"][0].value == 1}
    said["report"] = "The model is unrepaired" in text_of((run / "report.html").read_bytes())
    for folder in FOLDERS:
        said[f"status {folder}"] = "is unrepaired" in " ".join(command("status", run / folder).stdout.split())
        caplog.clear()
        verifi.load_model(run / folder)
        said[f"predict {folder}"] = any("is unrepaired" in text for text in warnings_in(caplog))
    return {where for where, does in said.items() if does}


def test_a_run_that_ends_with_its_extra_rounds_used_up_says_so_until_it_gets_more(tmp_path, caplog):
    def run(extra_rounds):
        config = few(unlearning__extra_rounds=extra_rounds, training__learning_rate=0.05)
        return simulate(config, tmp_path, leave={"client-2": 7}, options={"writes_report": True})

    summary = run(0)
    assert (summary.finished, summary.unrepaired, "extra_rounds" in summary.warnings[-1]) == (
        True,
        True,
        True,
    )
    in_folders = {f"{what} {folder}" for what in ("status", "predict") for folder in FOLDERS}
    assert says_unrepaired(tmp_path, caplog) == {"metric", "report", *in_folders}

    assert not run(30).unrepaired
    # The leaver's copy is still the model that it judged.
    assert says_unrepaired(tmp_path, caplog) == {"status clients/client-2", "predict clients/client-2"}
