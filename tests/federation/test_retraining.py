"""`--retrain` and `forget --method rt` on real folders, as a member and an operator use them."""

import shutil
import socket

import pytest
from own_images import SETTINGS, write_images

import verifi
from flower_apps import Nodes
from stored_folders import command, status_of
from support import address_of, few, simulate, tiny, until
from verifi.client.running import run_clients
from verifi.client.setup import ClientOptions
from verifi.client.status import client_status
from verifi.server.status import server_status

pytestmark = pytest.mark.usefixtures("blank_reports", "seeded_secrets")

NAMES = ("ada", "bo", "cy")


@pytest.fixture
def served(tmp_path, private_cache, on_thread):
    """A finished federation over TLS, whose method takes nothing out. Gives the server's folder."""
    state = tmp_path / "server"
    write_images(tmp_path, NAMES)
    settings = SETTINGS | {"unlearning.method": "nf"}
    on_thread(verifi.serve, "images", state, settings=settings, listen="127.0.0.1:0")
    verifi.invite(NAMES, state, tmp_path / "invited", address=address_of(state))
    for name in NAMES:
        joining = {"invite": tmp_path / "invited" / f"{name}.json", "data": tmp_path / f"{name}-data"}
        on_thread(verifi.join, tmp_path / name, **joining, marker="none")
    until(lambda: server_status(state).finished)
    return state


def has_left(folder, verdict):
    assert verifi.leave(folder).verdict == verdict
    until(lambda: not client_status(folder).running)
    return folder


def register_of(state):
    return [(row["name"], row["method"], row["verdict"]) for row in status_of(state)["register"]]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_operator_reopens_a_case_and_the_leaver_judges_it_later_without_its_data(served, tmp_path):
    ada = has_left(tmp_path / "ada", "retained")
    shutil.rmtree(tmp_path / "ada-data")
    order = f"verifi forget ada --state {served} --method rt"
    until(lambda: order in command("status", served).stdout)
    assert "ada runs: verifi client --state DIR --leave --retrain" in command(*order.split()[1:]).stdout
    until(lambda: [case.phase for case in server_status(served).cases] == ["left", "left"])

    assert verifi.leave(ada).verdict == "retained"
    verdict = verifi.leave(ada, retrain=True)
    assert (verdict.verdict, verdict.attempt, client_status(ada).first_attempt.verdict) == (
        "erased",
        2,
        "retained",
    )
    until(lambda: register_of(served) == [("ada", "nf", "retained"), ("ada", "rt", "erased")])
    assert "verifi forget" not in command("status", served).stdout
    assert verifi.check(ada, served / "model.safetensors").verdict == "erased"
    with pytest.raises(verifi.UsageError, match="ada has already left, by a retraining"):
        verifi.forget("ada", served, method="rt")


def test_a_name_that_has_gone_to_a_newcomer_reopens_nothing_and_removes_nobody(served, tmp_path, on_thread):
    ada = has_left(tmp_path / "ada", "retained")
    [invitation] = verifi.invite("ada", served, tmp_path / "again.json", address=address_of(served))
    on_thread(verifi.join, tmp_path / "new", invite=invitation, data=tmp_path / "ada-data", marker="none")
    until(lambda: server_status(served).members == 3)

    with pytest.raises(verifi.RefusedError, match=r"was not reopened.*revoked"):
        verifi.leave(ada, retrain=True)
    with pytest.raises(verifi.UsageError, match="invited again, so its earlier case cannot be reopened"):
        verifi.forget("ada", served, method="rt")
    assert (verifi.leave(ada).verdict, server_status(served).pending_removals) == ("retained", ())

    # The newcomer's own right to come back is not the earlier holder's.
    has_left(tmp_path / "new", "inconclusive")
    with pytest.raises(verifi.RefusedError, match="revoked"):
        verifi.leave(ada, retrain=True)


def test_a_withdrawal_that_was_not_erased_is_made_up_for_with_the_same_records(served, tmp_path):
    ada = tmp_path / "ada"
    next((tmp_path / "ada-data").glob("3/*")).unlink()
    first = verifi.withdraw(ada, reference="ticket 4711")
    assert first.verdict == "retained"
    assert f"verifi client --state {ada} --withdraw --retrain" in command("status", ada).stdout

    second = verifi.withdraw(ada, retrain=True)
    assert (second.verdict, second.method) == ("erased", "rt")
    assert second.withdrawal == first.withdrawal.model_copy(update={"number": 2})
    with pytest.raises(verifi.UsageError, match="has not changed"):
        verifi.withdraw(ada, retrain=True)
    verdict = verifi.leave(tmp_path / "bo", retrain=True)
    assert (verdict.verdict, verdict.method, verdict.attempt) == ("erased", "rt", 1)


def test_a_leaver_whose_host_runs_on_with_others_gets_its_second_attempt(tmp_path, in_background, on_thread):
    in_background(verifi.serve, few(unlearning__method="nf"), tmp_path / "server", listen="127.0.0.1:0")
    joining = {"server": address_of(tmp_path / "server"), "insecure": True, "partition": range(3)}
    host = on_thread(run_clients, tmp_path / "clients", ClientOptions(**joining, name="client-2", leave_at=6))
    until((tmp_path / "clients/client-2/verdict.json").exists)
    verdict = verifi.leave(tmp_path / "clients/client-2", retrain=True)
    assert (verdict.verdict, verdict.attempt, host.done()) == ("erased", 2, False)


def test_a_request_outlasts_a_server_that_is_away_and_can_be_given_up(tmp_path):
    simulate(few(unlearning__method="nf"), tmp_path, leave={"client-2": 6})
    with socket.socket() as finder:
        finder.bind(("127.0.0.1", 0))
        away = "--server", f"127.0.0.1:{finder.getsockname()[1]}", "--insecure", "--patience", 0
    leaver = tmp_path / "clients/client-2"
    with pytest.raises(verifi.UsageError, match="Add --leave or --withdraw"):
        command("client", "--state", leaver, "--retrain")
    with pytest.raises(verifi.NetworkError):
        command("client", "--state", leaver, "--leave", "--retrain", *away)
    assert client_status(leaver).wants_retraining
    assert command("client", "--state", leaver, "--give-up").exit_code == 3
    assert not client_status(leaver).wants_retraining


def test_a_node_of_a_flower_app_asks_by_the_same_command(tmp_path, on_thread, monkeypatch):
    # Or the app would take over the logger for all later tests.
    for module in ("node", "setup"):
        monkeypatch.setattr(f"verifi.flower.{module}.log_to_flower", lambda **_: None)
    nodes = Nodes(tmp_path).leave_at(7)
    nodes.play(nodes.wrap(nodes.fedavg(), {"unlearning.method": "nf"}), 7)
    assert nodes.verdict().verdict == "retained"
    asking = on_thread(lambda stop: verifi.leave(tmp_path / "1", retrain=True))
    until(lambda: client_status(tmp_path / "1").wants_retraining)
    nodes.play(nodes.wrap(nodes.fedavg(), {"unlearning.method": "nf"}), 7)
    assert (nodes.verdict().attempt, asking.result()) == (2, nodes.verdict())
    nodes.assert_ships_a_model_without()


def test_a_dry_run_changes_nothing_and_is_refused_as_the_order_is(tmp_path):
    simulate(few(unlearning__method="nf"), tmp_path, leave={"client-2": 6})
    before = contents(tmp_path)
    found = verifi.forget("client-0", tmp_path, method="rt", dry_run=True)
    assert (found.method, found.updates) == ("rt", found.rounds) and 0 < found.share < 1
    printed = command("forget", "client-0", "--state", tmp_path, "--method", "rt", "--dry-run").stdout
    assert found.in_words() in printed
    assert verifi.forget("client-2", tmp_path, method="rt", dry_run=True).rounds == found.rounds

    for name, method in (("nobody", None), ("client-2", None), ("client-0", "rtb"), ("client-0", "no-such")):
        errors = []
        for dry_run in (True, False):
            with pytest.raises(verifi.VerifiError) as caught:
                verifi.forget(name, tmp_path, method=method, dry_run=dry_run)
            errors.append(str(caught.value))
        assert errors[0] == errors[1]
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("members", "method"), [(16, "unwind"), (2, "rt")])
def test_a_dry_run_foretells_the_method_the_share_and_the_first_try(tmp_path, members, method):
    cohort = min(members, 4)
    config = tiny(federation__clients=members, federation__per_round=cohort, federation__rounds=20)
    simulate(config, tmp_path)
    found = verifi.forget("client-0", tmp_path, dry_run=True)
    assert found.share == pytest.approx(1 / members, rel=0.6)
    verifi.forget("client-0", tmp_path)
    summary = simulate(config, tmp_path)
    first_try = summary.history[20 : 20 + found.rounds]
    assert found.method == summary.cases[0].method == method
    assert [each.plan_round or each.round for each in first_try] == list(range(21 - found.rounds, 21))
    assert sum(each.updates for each in first_try) == found.updates
    assert sum(bool(each.updates) for each in summary.history[20:]) <= found.most_rounds == 30
