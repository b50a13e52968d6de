"""Withdrawals in a simulation, and through the Python API with tables, Datasets and tasks of one's own."""

import random
from contextlib import ExitStack
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from own_images import SETTINGS, bytes_of, files_holding, write_images
from safetensors.torch import load_file
from sklearn.datasets import load_breast_cancer, load_digits
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import verifi
from support import SHORT_CASE, address_of, few, peek, simulate, tiny, until, warnings_in
from verifi.client.running import give_up
from verifi.client.setup import ClientOptions
from verifi.client.state import ClientSettings, ClientState
from verifi.client.status import client_status
from verifi.client.trainer import Trainer, TrainingRuntime
from verifi.client.withdrawal_request import ask_to_withdraw
from verifi.core.config import DataConfig
from verifi.core.evidence.chain import Link
from verifi.core.evidence.proof import parse_proof
from verifi.core.member.state import FederationInfo
from verifi.core.member.verifier import Verifier
from verifi.core.messages import Close
from verifi.data.record_hashes import record_hashes
from verifi.data.survey import survey
from verifi.lab.reporting import rebuild_reports
from verifi.learning.own_dataset import splits_of
from verifi.learning.task_spec import TaskSpec

ROUNDS = 8
PAIR = SHORT_CASE | {"federation.clients": 2, "federation.per_round": 2, "federation.rounds": ROUNDS}


@cache
def _digits():
    return load_digits(return_X_y=True)


def digits():
    numbers, labels = _digits()
    return torch.tensor(numbers).float() / 8 - 1, torch.tensor(labels)


def network():
    return nn.Sequential(nn.Linear(64, 200), nn.ReLU(), nn.Linear(200, 10))


def test_the_model_forgets_the_withdrawn_records_and_learns_the_others_again(tmp_path):
    inputs, labels = digits()
    train, test = TensorDataset(inputs[:600], labels[:600]), TensorDataset(inputs[600:], labels[600:])
    settings = SHORT_CASE | {"federation.clients": 3, "federation.rounds": 25, "training.epochs": 4}
    planted = verifi.partitions("custom", settings=settings, train=train, test=test)["client-1"][:20]
    inputs[planted], gone, kept = torch.randn(20, 64), planted[:10], planted[10:]
    run = partial(
        verifi.simulate, "custom", tmp_path, settings=settings, model=network, train=train, test=test
    )

    def answers():
        module = network()
        module.load_state_dict(load_file(tmp_path / "model.safetensors"))
        right = module(inputs).argmax(1) == labels
        return int(right[gone].sum()), int(right[kept].sum())

    before = run(workers=1)
    assert answers() == (10, 10)
    after = run(withdraw={"client-1": (26, np.array(gone))}, workers=2)
    [case], (of_gone, of_kept) = after.withdrawals, answers()
    assert (of_gone <= 3, of_kept, after.accuracy > before.accuracy - 0.01) == (True, 10, True)
    assert (case.verdict.is_proven, case.verdict.withdrawal.records, case.notice_round) == (True, 10, 26)
    assert (after.members, after.cases, after.leavers, after.finished) == (3, (), (), True)
    assert "client-1/withdrawals/1/report.html" in (tmp_path / "report.html").read_text()
    assert rebuild_reports(tmp_path)[1] == tmp_path / "clients/client-1/withdrawals/1/report.html"
    assert not files_holding([inputs[each].numpy().tobytes() for each in gone], tmp_path)


def test_a_later_call_adds_a_withdrawal_and_keeps_the_earlier_records_out(tmp_path):
    config = few(federation__weighting="samples")
    own = verifi.partitions(config)["client-2"]
    simulate(config, tmp_path, withdraw={"client-2": (5, own[:5])})
    for plans in ({"client-2": (5, own[:5])}, {}, {"client-2": (7, own[3:9])}):
        summary = simulate(config, tmp_path, withdraw=plans)
    assert [each.verdict.withdrawal.records for each in summary.withdrawals] == [5, 4]
    last = Link.model_validate_json(parse_proof((tmp_path / "model.proof.json").read_text()).links[-1])
    assert [each.weight for each in last.members] == [len(own), len(own), len(own) - 9]
    with pytest.raises(verifi.UsageError, match="has not changed"):
        simulate(config, tmp_path, withdraw={"client-2": (9, own[:2])})

    [verdict] = simulate(config, tmp_path, leave={"client-2": 50}).leavers
    folder, model = tmp_path / "clients" / "client-2", tmp_path / "model.safetensors"
    assert (verdict.proof.status, verdict.withdrawal) == ("verified", None)
    assert verifi.check(folder, model, withdrawal=1).withdrawal.number == 1
    with pytest.raises(verifi.UsageError, match="no withdrawal 3"):
        verifi.check(folder, model, withdrawal=3)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (lambda own: (5, [own[0], max(set(range(480)) - set(own))]), "does not have the record at position"),
        (lambda own: (5, [-1]), "does not have the record at position -1"),
        (lambda own: (5, []), "withdraws no record"),
        (lambda own: (5, own), "no record left"),
        (lambda own: (0, own[:1]), "numbered from 1"),
        (lambda own: (5, [0.5]), "not a round with positions"),
        (lambda own: 5, "not a round with positions"),
    ],
)
def test_a_simulation_refuses_a_withdrawal_that_makes_no_sense(tmp_path, plan, message):
    with pytest.raises(verifi.UsageError, match=message):
        simulate(tiny(), tmp_path, withdraw={"client-2": plan(verifi.partitions(tiny())["client-2"])})


@pytest.mark.parametrize("cheat", ["nothing", "one-percent", "scrub", "launder"])
def test_a_cheat_gets_no_erased_for_a_withdrawal(tmp_path, cheat):
    plans = {"client-2": (6, verifi.partitions(few())["client-2"][:5])}
    [case] = simulate(few(), tmp_path, withdraw=plans, misbehave=cheat).withdrawals
    assert case.verdict.verdict != "erased"
    assert case.verdict.proof.status == ("unavailable" if cheat == "nothing" else "failed")


def test_a_member_with_a_partition_is_told_why_it_cannot_withdraw_and_one_that_gives_up_stays(tmp_path):
    plans, folder = (
        {"client-2": (4, verifi.partitions(tiny())["client-2"][:5])},
        tmp_path / "clients/client-2",
    )
    simulate(tiny(), tmp_path, withdraw=plans, options={"pause_after": 5})
    with pytest.raises(verifi.UsageError, match="partition of a shared data set"):
        verifi.withdraw(tmp_path / "clients" / "client-1")
    verdict = give_up(folder)
    assert (verdict.verdict, verdict.folder, client_status(folder).phase) == (
        "inconclusive",
        "withdrawals/1",
        "member",
    )
    assert simulate(tiny(), tmp_path, leave={"client-1": 30}).leavers[0].proof.status == "verified"


class Augmented(Dataset):
    def __init__(self, rows, noise):
        self.rows, self.noise, (self.inputs, self.labels) = rows, noise, digits()

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        return self.inputs[self.rows[index]] + self.noise(), self.labels[self.rows[index]]


def test_records_are_recognised_through_random_augmentation_unless_it_has_a_generator_of_its_own():
    def hashes(rows, noise):
        found = record_hashes(
            splits_of(Augmented(rows, noise), None, None, None).train, b"", may_be_random=True
        )
        return found if found is None else set(found.tolist())

    def noise():
        return torch.rand(64) + np.random.rand() + random.random()

    assert len(hashes(range(30), noise) - hashes(range(29, 2, -1), noise)) == 3
    assert hashes(range(30), np.random.default_rng(0).random) is None


@pytest.fixture
def run(in_background, blank_reports, seeded_secrets):
    return in_background


def trained_pair(run, folder, preset, ada, bo, settings=(), **serving):
    run(
        verifi.serve,
        preset,
        folder / "server",
        settings=PAIR | dict(settings),
        listen="127.0.0.1:0",
        **serving,
    )
    join = partial(run, verifi.join, server=address_of(folder / "server"))
    members = join(folder / "ada", name="ada", **ada), join(folder / "bo", name="bo", **bo)
    until(lambda: peek(folder / "server", lambda state: state.position().latest) == ROUNDS)
    return members[0]


def test_rows_of_a_table_are_counted_however_it_is_saved_and_whenever_they_went(run, tmp_path, caplog):
    table = load_breast_cancer(as_frame=True).frame.assign(
        target=lambda it: it.target.map({0: "no", 1: "yes"})
    )
    path, own = tmp_path / "ada.csv", table[::2]
    own.to_csv(path, index=False)
    table[1::2].to_csv(tmp_path / "bo.csv", index=False)
    ada = trained_pair(
        run, tmp_path, "table", {"data": path}, {"data": tmp_path / "bo.csv"}, {"data.label": "target"}
    )

    own[::-1].to_csv(path, index=False, sep=";", encoding="utf-16")
    with pytest.raises(verifi.UsageError, match="has not changed"):
        verifi.withdraw(tmp_path / "ada")
    own[2:].to_csv(path, index=False)
    with pytest.raises(verifi.UsageError, match="is 2, and not 3"):
        verifi.withdraw(tmp_path / "ada", records=3)

    ada.stop()
    own[3:].to_csv(tmp_path / "cleaned.csv", index=False)
    verdict = verifi.withdraw(tmp_path / "ada", data=tmp_path / "cleaned.csv", reference=["a", "b", "a"])
    assert (verdict.withdrawal.records, len(verdict.withdrawal.references), verdict.proof.status) == (
        3,
        2,
        "verified",
    )
    assert client_status(tmp_path / "ada").updates == ROUNDS

    run(verifi.join, tmp_path / "ada", data=path)
    verifi.leave(tmp_path / "bo")
    assert any("gained records since its withdrawal: 1." in text for text in warnings_in(caplog))
    with pytest.raises(verifi.UsageError, match="has left"):
        verifi.withdraw(tmp_path / "bo")


@pytest.mark.parametrize("is_restarted", [False, True], ids=["a Dataset that cannot be hashed", "restarted"])
def test_a_running_program_that_still_has_the_withdrawn_records_stops_before_it_trains(
    run, tmp_path, is_restarted
):
    noise = float if is_restarted else np.random.default_rng(0).random
    ada, bo = ({"model": network, "train": Augmented(range(start, start + 200), noise)} for start in (0, 200))
    ada["may_fail"] = True
    running = trained_pair(run, tmp_path, "custom", ada, bo, model=network)
    if is_restarted:
        running.stop()
        running = run(verifi.join, tmp_path / "ada", **ada)
        until(lambda: client_status(tmp_path / "ada").running)
    with pytest.raises(verifi.UsageError, match="passes as train="):
        verifi.withdraw(tmp_path / "ada")
    verdict = verifi.withdraw(
        tmp_path / "ada", model=network, train=Augmented(range(5, 200), noise), records=5
    )
    assert (verdict.withdrawal.counted, verdict.proof.status) == (is_restarted, "verified")
    with pytest.raises(verifi.DataError, match="still has the train= from before"):
        running.result()
    assert client_status(tmp_path / "ada").updates == 0


@pytest.fixture
def member(tmp_path, monkeypatch):
    """Ada has joined with images and trained once. No server is needed for her requests."""
    monkeypatch.setenv("VERIFI_CACHE", str(tmp_path / "cache"))
    write_images(tmp_path, ["ada"], each=40)

    def join(**changes):
        config = verifi.load_config(
            "images", SETTINGS | {f"data.{key}": value for key, value in changes.items()}
        )
        settings, runtime = (
            ClientSettings(name="ada", data=str(tmp_path / "ada-data"), marker="none"),
            TrainingRuntime(),
        )
        schema = runtime.data.whole(settings, config, None).schema
        learner = TaskSpec().new_learner(config, schema)
        federation = FederationInfo(
            server_key="0" * 64,
            config=config,
            data_schema=schema,
            layout=learner.layout,
        )
        ClientState.create(tmp_path / "ada", settings, bytes(32))
        state = opened.enter_context(ClientState(tmp_path / "ada"))
        Verifier(state).join(federation, learner.vector())

        def ask(records=None):
            ask_to_withdraw(state, settings, TrainingRuntime(), ClientOptions(records=records))
            return state.withdrawal_request().withdrawal

        def samples():
            return Trainer(state, runtime, federation).train(learner.vector(), 1)[1]

        samples()
        return SimpleNamespace(
            state=state, ask=ask, samples=samples, files=sorted(tmp_path.glob("ada-data/*/*"))
        )

    with ExitStack() as opened:
        yield join


def test_records_that_go_during_the_case_are_counted_and_not_learned_again(member):
    ada = member(holdout=0)
    ada.files[0].unlink()
    assert ada.ask().records == 1
    Verifier(ada.state).give_notice(withdraws=True)
    assert ada.samples() == 39
    ada.files[5].unlink()
    assert ada.ask().records == 2
    Verifier(ada.state).conclude(Close(claim=None), None, dict)
    assert ada.samples() == 38

    with pytest.raises(verifi.UsageError, match=r"has not changed.*'inconclusive'.*--retrain"):
        ada.ask()
    assert ada.ask(records=2) == verifi.Withdrawal(number=2, records=2)


def test_a_sample_of_the_data_gives_no_count(member, caplog):
    ada = member(limit=30)
    ada.files[0].unlink()
    assert ada.ask(records=1) == verifi.Withdrawal(number=1, records=1, counted=False)
    assert "sampled or scaled anew" in warnings_in(caplog)[-1]


def test_copies_that_were_decoded_under_other_settings_are_deleted_too(member, tmp_path):
    ada = member()
    survey(DataConfig(source="images", path=str(tmp_path / "ada-data"), image_size=8, grey=True, limit=39))
    traces = bytes_of(ada.files[0])
    assert len(files_holding(traces, tmp_path / "cache")) == 2
    ada.files[0].unlink()
    ada.ask()
    assert (files_holding(traces, tmp_path), len(list(tmp_path.glob("cache/decoded/*.bin")))) == ([], 1)


def test_a_task_is_made_anew_and_its_withdrawal_rests_on_the_member(run, tmp_path, caplog):
    rows, used = list(range(200)), []

    class Task(verifi.TorchTask):
        def __init__(self, partition, rows=range(200, 400), used=None):
            super().__init__(network())
            self.rows, self.used = list(rows), [] if used is None else used

        def train(self, round_number):
            inputs, labels = (each[self.rows] for each in digits())
            nn.functional.cross_entropy(self.module(inputs), labels).backward()
            torch.optim.SGD(self.module.parameters(), 0.1).step()
            self.module.zero_grad()
            self.used.append(len(labels))
            return len(labels)

    running = trained_pair(
        run,
        tmp_path,
        "custom",
        {"task": partial(Task, rows=rows, used=used), "may_fail": True},
        {"task": Task},
        task=Task,
    )
    del rows[:7]
    verdict = verifi.withdraw(tmp_path / "ada", records=7)
    assert (verdict.proof.status, verdict.withdrawal.counted) == ("verified", False)
    assert "7 records withdrawn. VeriFi did not see them go" in verdict.withdrawal.in_words()
    assert any("cannot see the data of ada" in text for text in warnings_in(caplog))
    assert until(lambda: len(used) == 2 * ROUNDS) and used == [200] * ROUNDS + [193] * ROUNDS

    # As if its module had read the data on import.
    verifi.withdraw(tmp_path / "ada")
    with pytest.raises(verifi.DataError, match="no fewer samples than before"):
        running.result()
    assert client_status(tmp_path / "ada").updates == 0
