"""Ways in which a server could get `erased` that it had not earned, and what settles an honest doubt."""

import hashlib
import json
import re
import shlex
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from ended_cases import no_charts as no_charts
from ended_cases import without_a_proof
from typer.main import get_command

import verifi
from in_memory import LAYOUT, Federation
from support import address_of, peek, simulate, tiny, until
from verifi.cli.main import app
from verifi.client.state import ClientSettings, ClientState
from verifi.core import messages
from verifi.core.errors import ProtocolError, RefusedError
from verifi.core.evidence.next_step import next_step
from verifi.core.evidence.proof import Proof
from verifi.core.evidence.receipt import CLAIM_TYPE, Claim, open_claim
from verifi.core.evidence.signing import fingerprint
from verifi.core.layout import TASK_SCHEMA, Layer, Layout
from verifi.core.lifecycle import Phase
from verifi.core.member.checks import phase_after
from verifi.core.member.detector import BEFORE_NOTICE
from verifi.core.member.state import DataMetrics
from verifi.core.member.verifier import Verifier

pytestmark = pytest.mark.usefixtures("no_charts")

COMMAND = get_command(app)
FORGING = {"training__weight_decay": 5e-4, "training__schedule_floor": 1e-9, "federation__server_lr": 4e11}


def run(*arguments):
    result = CliRunner().invoke(COMMAND, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.stdout


def settling_command(printed):
    [line] = [line for line in printed.splitlines() if line.split()[:2] == ["verifi", "client"]]
    return shlex.split(line)[1:]


def greeting(federation, **changes):
    config = verifi.load_config(federation.config, {k.replace("__", "."): v for k, v in changes.items()})
    key = federation.server.signing_key().public
    return messages.Greet(nonce="", server_key=key, config=config, wants_schema=False)


def work(federation, kind=messages.Train, **fields):
    """For the next round."""
    proof = federation.context.chain.proofs(["ada"], whole=True)["ada"]
    return kind(round=federation.server.position().round + 1, generation=0, proof=proof, **fields)


def train(federation, name, **fields):
    return federation.answer(name, work(federation, **fields), federation.server.model())


class TestModelsThatAreNotFinite:
    @pytest.mark.parametrize("value", [-np.inf, np.inf, np.nan])
    @pytest.mark.parametrize("task", [messages.Train, messages.Calibrate])
    def test_none_is_trained_on(self, task, value):
        federation = Federation()
        model = federation.first.copy()
        model[-1] = value
        with pytest.raises(ProtocolError, match="NaN or an infinity"):
            federation.answer("ada", work(federation, task), model)

    @pytest.mark.parametrize("value", [np.nan, 3.4e38])
    def test_no_update_leaves_that_is_not_finite_before_or_after_tracing(self, value):
        federation = Federation()
        update = np.full(LAYOUT.size, value, np.float32)
        member, task = Verifier(federation.clients["ada"]), work(federation)
        assert member.accepts(task, federation.first)
        with pytest.raises(ProtocolError, match="not sent"), np.errstate(over="ignore"):
            member.protect(task, federation.first, update, 9)

    def test_the_first_model_is_written_once_even_before_any_update(self):
        federation = Federation()
        member = Verifier(federation.clients["ada"])
        member.join(member.federation, federation.first.copy())
        with pytest.raises(RefusedError, match="another first model"):
            member.join(member.federation, federation.first + 1)
        assert np.array_equal(federation.clients["ada"].store.vector("first"), federation.first)

    def test_the_whole_cheat_gets_no_update(self, tmp_path):
        with pytest.raises(verifi.VerifiError, match="Round 1"):
            simulate(tiny(), tmp_path / "run", leave={"client-2": 6}, misbehave="infinite")
        assert peek(tmp_path / "run-earlier", lambda state: state.contributed_rounds("client-2")) == []


@pytest.mark.parametrize(
    "changes",
    [
        {"frozen": ("weight",)},
        {"aliases": {"tied": "nothing"}},
        {"norms": {"nothing.": 0.1}},
        {"layers": (Layer(name="count", shape=(1,), role="buffer"), *LAYOUT.layers)},
        {"layers": (*LAYOUT.layers, LAYOUT.layers[0])},
    ],
)
def test_a_layout_that_contradicts_itself_is_refused(changes):
    welcome = messages.Welcome(data_schema=TASK_SCHEMA, layout=Layout(**{"layers": LAYOUT.layers} | changes))
    with pytest.raises(ProtocolError, match="contradicts"):
        Verifier(Federation().clients["ada"]).offered(welcome)


@pytest.mark.parametrize("phase", Phase)
def test_a_leaver_follows_only_forwards_and_only_after_its_own_notice(phase):
    at = {"round": 1, "generation": 0, "proof": Proof(root="")}
    tasks = {
        "notice": messages.Show(stage="notice", **at),
        "marking": messages.Mark(**at),
        "marked": messages.Show(stage="baseline", **at),
        "unlearning": messages.LastUpload(of="update", **at),
        "checking": messages.Show(stage="check", **at),
    }
    ahead = list(tasks)[list(tasks).index(phase) :] if phase in tasks else []
    for target, task in tasks.items():
        if target in ahead:
            assert phase_after(task, phase, 1, False) == target
        else:
            with pytest.raises(ProtocolError, match="belongs to the phase"):
                phase_after(task, phase, 1, False)
    assert phase_after(messages.Train(**at), phase, 1, False) == (phase if phase == "member" else None)


class TestSettings:
    @pytest.mark.parametrize(
        "changes",
        [
            FORGING,
            {"federation__server_lr": 10.5},
            {"marking__weight_decay": 1.0},
            {"training__epochs": 10**9},
            {"unlearning__checking_rounds": 10**9},
        ],
    )
    def test_neither_side_begins_under_those_that_no_honest_federation_needs(self, tmp_path, changes):
        federation, key = Federation(), list(changes)[-1].replace("__", ".")
        federation.clients["ada"].store.drop("first")
        with pytest.raises(RefusedError, match=key):
            Verifier(federation.clients["ada"]).recognise(greeting(federation, **changes))
        with pytest.raises(verifi.ConfigError, match=key):
            simulate(tiny(**changes), tmp_path)

    def test_the_whole_cheat_is_refused(self, tmp_path):
        with pytest.raises(RefusedError, match="server_lr"):
            simulate(tiny(), tmp_path, leave={"client-2": 6}, misbehave="settings")

    def test_a_federation_that_began_under_them_trains_on_and_erases_nobody(self):
        federation = Federation(federation__server_lr=11).play(8)
        Verifier(federation.clients["ada"]).recognise(greeting(federation))
        verdict = federation.leave("ada")
        assert (verdict.verdict, "server_lr" in verdict.reason) == ("inconclusive", True)

    def test_a_later_greeting_cannot_bring_them_in_or_change_the_calibration(self):
        federation = Federation().play(1)
        member = federation.clients["ada"]
        with pytest.raises(RefusedError, match=r"marking\.weight_decay"):
            Verifier(member).recognise(greeting(federation, marking__weight_decay=1.0))
        changes = {"unlearning__calibration_share": 0.001, "unlearning__slices": 7}
        Verifier(member).recognise(greeting(federation, **changes))
        kept = member.federation().config.unlearning
        assert (kept.calibration_share, kept.slices) == (0.5, 7)

    @pytest.mark.parametrize(("joined_under", "is_scaled"), [("unwind", False), ("federaser", True)])
    def test_norms_are_obeyed_only_by_a_member_that_joined_under_their_method(self, joined_under, is_scaled):
        federation = Federation(unlearning__method=joined_under)
        Verifier(federation.clients["ada"]).recognise(greeting(federation, unlearning__method="federaser"))
        # In a proven chain no member obeys them.
        federation.context.chain.note_flaw("A method did as it liked.")
        _, update = train(federation, "ada", target_norms=(1000, 1000))
        # An ordinary update has the norm 0.7.
        assert (np.linalg.norm(update) > 2) == is_scaled


class TestWhatRestsOnTheServersWord:
    def test_a_server_that_offers_no_proof_is_not_believed(self):
        verdict = without_a_proof().leave("ada")
        assert (verdict.verdict, verdict.exit_status) == ("unproven", 5)
        assert "No command can settle" in next_step(verdict).text

    def test_a_member_that_is_invented_for_the_case_is_named(self, tmp_path):
        [verdict] = simulate(tiny(), tmp_path, leave={"client-2": 6}, misbehave="invented").leavers
        assert verdict.exit_status != 0
        assert (verdict.proof.status, verdict.proof.unaccepted) == ("verified", ("client-8",))

    def test_its_signature_does_not_make_a_proof(self):
        federation = Federation(federation__clients=5, federation__per_round=5).play(8)
        federation.give_notice("ada")
        federation.join("mallory", b"the server's own")
        verdict = federation.finish().verdict("ada")
        assert (verdict.verdict, verdict.proof.status) == ("unproven", "verified")
        assert "--accept mallory settles it" in verdict.reason

    def test_one_is_named_that_takes_a_real_members_name(self):
        federation = Federation()
        train(federation, "ada", roster=federation.coordinator.members.roster() | {"bo": "0" * 64})
        verdict = federation.play(8).leave("ada")
        assert (verdict.verdict, verdict.to_accept) == ("unproven", ("bo",))

    def test_a_server_that_shows_no_roster_at_first_cannot_show_one_later(self):
        federation = Federation()
        train(federation, "ada")
        assert federation.play(8).leave("ada").to_accept == ("bo", "cy", "di")

    @pytest.mark.parametrize(("method", "still_signs"), [("rt", []), ("unwind", ["ada"])])
    def test_a_newcomer_is_told_who_has_gone_only_if_the_chain_names_it(self, method, still_signs):
        federation = Federation().play(8)
        federation.server.add_removal("ada", method)
        assert sorted(federation.finish().coordinator.members.roster()) == [*still_signs, "bo", "cy", "di"]

    def test_a_list_of_keys_takes_the_place_of_the_roster(self):
        keys = {name: fingerprint(each.signing_key().public) for name, each in Federation().clients.items()}
        verdict = Federation(member={"members": {"bo": keys["bo"]}, "accept": ("cy",)}).play(8).leave("ada")
        assert (verdict.verdict, verdict.to_accept, verdict.proof.keys_checked) == (
            "unproven",
            ("di",),
            False,
        )

    def test_accepting_a_model_accepts_no_member_that_is_named_like_it(self):
        digest = LAYOUT.digest(Federation().first)
        federation = Federation(member={"accept": (digest,)}).play(4)
        federation.join(digest, b"invented")
        assert federation.play(6).leave("ada").to_accept == (digest,)

    @pytest.mark.usefixtures("blank_reports")
    def test_the_whole_warm_start_is_unproven(self, tmp_path):
        [verdict] = simulate(tiny(), tmp_path / "run", leave={"client-2": 6}, misbehave="warm-start").leavers
        first = json.loads((tmp_path / "run-earlier" / "summary.json").read_text())["model_sha256"]
        assert (verdict.verdict, verdict.to_accept) == ("unproven", (first,))


def test_a_supplied_first_model_is_unproven_until_it_is_accepted_and_then_named_everywhere(tmp_path):
    first = simulate(tiny(seed=1), tmp_path / "old").model_sha256
    weights, leaver = tmp_path / "old" / "model.safetensors", tmp_path / "new" / "clients" / "client-2"
    simulate(tiny(model__weights=str(weights)), tmp_path / "new", leave={"client-2": 6})
    status, printed = run("client", "--state", leaver, "--leave")
    assert (status, run("receipt", leaver)[0]) == (5, 5)
    status, printed = run(*settling_command(printed))
    assert (status, run("receipt", leaver)[0], run("client", "--state", leaver, "--leave")[0]) == (0, 0, 0)
    pages = [(leaver / page).read_text() for page in ("report.html", "certificate.html")]
    assert all(first in text for text in (printed, run("receipt", leaver)[1], *pages))


def wide():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(784, 12), torch.nn.Linear(12, 10))


@pytest.mark.usefixtures("blank_reports", "seeded_secrets")
class TestOverGrpc:
    FEW = {"federation__clients": 2, "federation__per_round": 2, "federation__rounds": 2}  # noqa: RUF012

    def join(self, in_background, folder, name, partition, **options):
        address = address_of(folder / "server")
        return in_background(
            verifi.join, folder / name, name=name, server=address, partition=partition, **options
        )

    def test_a_latecomer_is_named_and_can_be_accepted_after_the_verdict(
        self, tmp_path, in_background, caplog
    ):
        caplog.set_level("INFO", "verifi")
        state = tmp_path / "server"
        # A retraining would have only the members of the first time.
        config = tiny(**self.FEW | {"federation__rounds": 6, "unlearning__extra_rounds": 4})
        in_background(verifi.serve, config, state, listen="127.0.0.1:0")
        self.join(in_background, tmp_path, "ada", 0)
        self.join(in_background, tmp_path, "bo", 1)
        until(lambda: peek(state, lambda server: server.position().latest) == 6)
        self.join(in_background, tmp_path, "late", 1)
        until(lambda: peek(state, lambda server: server.member("late")))
        assert "ada accepts these members as signers of its proof: bo." in caplog.text
        verdict = verifi.leave(tmp_path / "ada")
        assert (verdict.verdict, verdict.to_accept) == ("unproven", ("late",))
        again = verifi.leave(tmp_path / "ada", accept="late")
        assert (verdict.doubts, again.verdict) == (("unaccepted-signers",), "erased")
        assert verifi.read_receipt(tmp_path / "ada" / "receipt.json").judgement.verdict == again

    @pytest.mark.parametrize("first", ["seed", "function", "weights", "module"])
    def test_a_member_accepts_only_a_first_model_that_it_can_make(self, tmp_path, in_background, first):
        config, state = tiny(**self.FEW), tmp_path / "server"
        own = {"function": lambda: {"model": wide}, "module": lambda: {"model": wide()}}.get(first, dict)
        if first == "weights":
            simulate(config, tmp_path / "old")
            config = config.with_paths(None, str(tmp_path / "old" / "model.safetensors"))
        servers, members = own(), own()
        serving = in_background(verifi.serve, config, state, listen="127.0.0.1:0", **servers)
        self.join(in_background, tmp_path, "ada", 0, **members)
        until(lambda: serving.done() or peek(state, lambda server: server.member("ada")))
        shown = json.loads(run("status", tmp_path / "ada", "--json")[1])["unaccepted_first_model"]
        digest = peek(state, lambda server: server.layout().digest(server.store.vector("first")))
        assert shown == (digest if first in ("weights", "module") else None)


def test_a_withdrawal_is_signed_again_when_its_member_accepts_a_latecomer():
    federation = Federation(federation__clients=5, federation__per_round=5).play(4)
    federation.join("late", b"late")
    assert federation.play(4).withdraw("ada").to_accept == ("late",)
    member = federation.clients["ada"]
    member.settings.put(member.settings().model_copy(update={"accept": ("late",)}))
    assert len(Verifier(member).judge_again(None, dict)) == 1
    assert federation.verdict("ada", 1).verdict == "erased"
    assert Verifier(member).judge_again(None, dict) == []


@pytest.mark.parametrize(
    ("trained", "untraced", "outcome"),
    [
        (without_a_proof, False, "unproven"),
        (without_a_proof, True, "inconclusive"),
        (lambda: Federation().play(8), True, "erased"),
    ],
)
def test_only_a_proof_speaks_for_a_member_that_has_sent_an_untraced_update(trained, untraced, outcome):
    train(federation := trained(), "ada", kind=messages.Calibrate, untraced=untraced)
    assert federation.leave("ada").verdict == outcome


def test_an_older_folder_keeps_the_traces_of_every_segment_and_its_roster(tmp_path):
    ClientState.create(tmp_path, ClientSettings(name="ada"), b"s" * 32)
    records = {"segment": 3, "segments/1/traces": [[1, 0.5, False]], "segments/2/traces": []}
    with closing(sqlite3.connect(tmp_path / "client.db")) as old, old:
        old.executescript(
            "PRAGMA user_version = 2; CREATE TABLE traces (round, amplitude, marking);"
            "INSERT INTO traces VALUES (10, 9e999, 1), (9, 0.25, 0);"
        )
        for key, value in (records | {"roster": {"roster": {"bo": None}}}).items():
            old.execute("INSERT INTO records VALUES (?, ?)", (f"client/{key}", json.dumps(value)))
    with ClientState(tmp_path) as state:
        assert not any(trace.proven for each in state.segments() for trace in each.traces())
        found = {each.segment(): [trace[:3] for trace in each.traces()] for each in state.segments()}
        assert found == {1: [(1, 0.5, False)], 2: [], 3: [(9, 0.25, False), (10, np.inf, True)]}
        assert state.past_segments()[1].roster() == {"bo": None}


@pytest.mark.parametrize("lack", ["proof", "accepted signer", "measurement"])
def test_what_an_unproven_withdrawal_lacked_keeps_a_later_case_from_erased(lack):
    five = {"federation__clients": 5, "federation__per_round": 5, "member": {"tracer": lack != "measurement"}}
    federation = without_a_proof(**five) if lack == "proof" else Federation(**five).play(8)
    if lack == "accepted signer":
        federation.join("mallory", b"the server's own")
    assert federation.play(4).withdraw("ada").verdict == "unproven"
    assert federation.catch_up().leave("ada").verdict == "unproven"


@pytest.mark.parametrize(
    ("method", "signed", "values"),
    [
        ("rt", {}, (True, False)),
        ("negation", {}, (False, True)),
        ("rt", {"retrained": False}, (False, False)),
    ],
)
def test_only_a_claim_without_values_is_read_by_its_methods_name(method, signed, values):
    federation = Federation().play(2)
    federation.leave("ada")
    released = federation.clients["ada"].claim().model_dump(exclude={"retrained", "only_negated"})
    claim = Claim.model_validate(released | {"method": method} | signed)
    assert (claim.retrained, claim.only_negated) == values


@pytest.mark.parametrize(("shrinkage", "outcome"), [(1, "inconclusive"), (1e-4, "erased")])
def test_a_strong_mirror_image_is_never_erased_unless_it_is_a_tiny_part(shrinkage, outcome):
    federation = Federation().play(8)
    assert federation.leave("ada").verdict == "erased"
    member = federation.clients["ada"]
    with member.editing_evidence() as evidence:
        index, seen = evidence.checks[-1]
        amount = seen.detection.groups[BEFORE_NOTICE]
        amount = amount.model_copy(update={"z": -7, "error": shrinkage * amount.error})
        mirrored = seen.detection.groups | {BEFORE_NOTICE: amount}
        seen = seen.model_copy(update={"detection": seen.detection.model_copy(update={"groups": mirrored})})
        evidence.checks = (*evidence.checks[:-1], (index, seen))
    member.store.drop("receipt")
    case = federation.case("ada")
    federation.answer("ada", federation.coordinator._claims._closing(case)[0], None)
    verdict = federation.verdict("ada")
    assert (verdict.verdict, verdict.proof.status) == (outcome, "verified")
    assert ("mirror image" in verdict.reason) == (outcome != "erased")


@pytest.mark.parametrize(
    ("missed", "comes_with_claim", "outcome"),
    [(0, False, "erased"), (2, True, "erased"), (2, False, "inconclusive")],
)
def test_check_uses_the_proof_of_a_model_whatever_the_leaver_missed(missed, comes_with_claim, outcome):
    class Forgetful(Federation):
        def answer(self, name, task, model):
            if isinstance(task, messages.Close) and not comes_with_claim:
                model = None
            if isinstance(task, messages.Show) and (task.stage, task.index) == ("check", missed):
                return messages.Noted(), None
            return super().answer(name, task, model)

    federation = Forgetful().play(8)
    assert federation.leave("ada").verdict == outcome
    member = federation.clients["ada"]
    checked = Verifier(member).check(federation.models[member.claim().model_after], DataMetrics(), None, dict)
    assert (checked.verdict, checked.proof.status) == ("erased", "verified")


def test_a_case_has_one_figure_for_what_remains(tmp_path):
    [verdict] = simulate(tiny(), tmp_path, leave={"client-2": 6}).leavers
    leaver = tmp_path / "clients" / "client-2"
    models = "--model", leaver / "model.safetensors", "--first", leaver / "first.safetensors"
    commands = ("status", tmp_path), ("status", leaver), ("receipt", leaver), ("audit", leaver, *models)
    texts = [verdict.headline(), *(" ".join(run(*each)[1].split()) for each in commands)]
    figures = [set(re.findall(r"[Aa]t most ([\d.]+%)", text)) for text in texts]
    assert len(figures[0]) == 1 and all(each == figures[0] for each in figures), figures


def test_a_leaver_signs_over_no_claim_of_a_removal_since_that_would_pass_without_its_verdict():
    class CallsItARemoval(Federation):
        def answer(self, name, task, model):
            if isinstance(task, messages.Close):
                claim = open_claim(task.claim).model_copy(update={"removed_by_operator": True})
                task = task.model_copy(update={"claim": self.server.signing_key().seal(claim, CLAIM_TYPE)})
            return super().answer(name, task, model)

    federation = CallsItARemoval().play(8)
    assert (federation.leave("ada").verdict, federation.clients["ada"].claim()) == ("inconclusive", None)


def test_an_erased_that_was_signed_without_a_look_at_the_first_model_is_signed_again(tmp_path):
    simulate(tiny(seed=1), tmp_path / "old")
    weights, leaver = tmp_path / "old" / "model.safetensors", tmp_path / "new" / "clients" / "client-2"
    first = hashlib.sha256(weights.read_bytes()).hexdigest()
    simulate(tiny(model__weights=str(weights)), tmp_path / "new", leave={"client-2": 6}, accept=[first])
    # As an earlier release left it.
    with ClientState(leaver) as state:
        state.store.drop("own-first")
        state.store.put_record("settings", state.settings().model_copy(update={"accept": ()}))
    assert [run("receipt", leaver)[0], run("client", "--state", leaver, "--leave")[0]] == [0, 5]
    assert [run("receipt", leaver)[0], run("client", "--state", leaver, "--accept", "0" * 64)[0]] == [5, 5]
