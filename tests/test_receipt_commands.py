"""`client`, `check`, `receipt`, `audit` and the pages say the same, and no changed receipt passes."""

import copy
import json
import re
import shlex
import shutil

import pytest
from click.testing import CliRunner
from ended_cases import no_charts as no_charts
from typer.main import get_command

import verifi
from support import AS_IT_IS, simulate, tiny
from verifi.cli.main import app

pytestmark = pytest.mark.usefixtures("no_charts")


class Unprovable(verifi.METHODS["unwind"]):
    pass


UNPROVABLE = {"options": {"strategy": Unprovable(verifi.RULES["fedavg"]())} | AS_IT_IS}
CASES = {
    "erased": ({}, {}),
    "no proof": ({}, UNPROVABLE),
    "supplied": ({}, {"misbehave": "warm-start"}),
    "unweighed": ({}, {"tracer": False, "marker": "none"}),
    "inconclusive": ({}, {"tracer": False, "marker": "none", **UNPROVABLE}),
    "retained": ({"unlearning__method": "nf"}, {}),
    "failed": ({}, {"misbehave": "one-percent"}),
    "retained, with a proof that fails": ({}, {"misbehave": "nothing"}),
}


COMMAND = get_command(app)


def run(*arguments):
    """An expected error stands for its exit status."""
    try:
        result = CliRunner().invoke(COMMAND, list(map(str, arguments)), catch_exceptions=False)
    except verifi.VerifiError as error:
        return error.exit_status, str(error)
    return result.exit_code, result.stdout


def audit(leaver, receipt=None, *options):
    models = "--model", leaver / "model.safetensors", "--first", leaver / "first.safetensors"
    return run("audit", receipt or leaver, *models, *options)


@pytest.fixture(scope="module")
def leaver_in(tmp_path_factory):
    root = tmp_path_factory.mktemp("cases")

    def played(case):
        folder = root / str(list(CASES).index(case))
        if not folder.exists():
            changes, scenario = CASES[case]
            few = {"federation__clients": 4, "federation__per_round": 4}
            simulate(
                tiny(**few, **changes), folder, leave={"client-2": 6}, **{"options": AS_IT_IS} | scenario
            )
        return folder / "clients" / "client-2"

    return played


@pytest.mark.parametrize(
    ("case", "verdict", "status", "of_audit", "heading"),
    [
        ("erased", "erased", 0, 0, "Erased and proven"),
        ("no proof", "unproven", 5, 5, "Erasure is unproven"),
        ("supplied", "unproven", 5, 5, "Erasure is unproven"),
        ("unweighed", "unproven", 5, 5, "Erasure is unproven"),
        ("inconclusive", "inconclusive", 4, 4, "Erasure was not shown"),
        ("retained", "retained", 3, 3, "Not erased"),
        ("failed", "inconclusive", 4, 3, "Erasure was not shown"),
        ("retained, with a proof that fails", "retained", 3, 3, "Not erased"),
    ],
)
def test_all_four_commands_and_both_pages_agree(leaver_in, case, verdict, status, of_audit, heading):
    leaver = leaver_in(case)
    for command in (
        ("client", "--state", leaver, "--leave"),
        ("check", "--state", leaver, "--model", leaver / "model.safetensors"),
        ("receipt", leaver),
    ):
        code, printed = run(*command)
        assert (code, re.search(r"^client-2: (\w+)", printed, re.M)[1]) == (status, verdict), command
    code, printed = audit(leaver, None, "--json")
    assert (code, json.loads(printed)["verdict"]) == (of_audit, verdict)
    assert run("report", leaver)[0] == 0
    assert all(heading in (leaver / page).read_text() for page in ("report.html", "certificate.html"))


@pytest.mark.parametrize(("part", "status"), [("verdict", 4), ("proof", 5)])
def test_a_receipt_that_has_lost_a_part_does_not_pass(leaver_in, tmp_path, part, status):
    leaver, changed = leaver_in("erased"), tmp_path / "receipt.json"
    changed.write_text(json.dumps(json.loads((leaver / "receipt.json").read_text()) | {part: None}))
    assert (run("receipt", changed)[0], audit(leaver, changed)[0]) == (status, status)
    assert (
        verifi.audit(changed, leaver / "model.safetensors", leaver / "first.safetensors").status != "verified"
    )
    judgement = verifi.read_receipt(changed).judgement
    assert judgement is None or judgement.verdict.verdict == "unproven"


def test_without_keys_from_elsewhere_both_say_first_that_anyone_could_have_made_it(leaver_in, tmp_path):
    leaver, members = leaver_in("erased"), tmp_path / "members.txt"
    members.write_text(run("key", leaver.parent)[1])
    keys = json.loads(run("receipt", leaver, "--json")[1])
    known = "--server-key", keys["server_key"], "--client-key", keys["client_key"]
    for printed in (run("receipt", leaver)[1], run("receipt", leaver, *known[:2])[1], audit(leaver)[1]):
        assert printed.startswith("Anyone could have made this file")
    for code, printed in (run("receipt", leaver, *known), audit(leaver, None, "--members", members)):
        assert (code, "nyone could" in printed) == (0, False)


@pytest.mark.parametrize(
    ("pattern", "replacement", "named"),
    [
        (r"client-2 \w+", "client-2 " + "0" * 64, ["another key for client-2"]),
        (r"client-2 \w+", "Client-2 " + "0" * 64, ["another key for client-2"]),
        ("client-2 ", "leaver ", ["client-2", "leaver"]),
        ("client-1 ", "Client_1 ", ["client-1", "Client_1"]),
    ],
)
def test_a_list_of_members_must_agree_with_every_key(leaver_in, tmp_path, pattern, replacement, named):
    leaver, members = leaver_in("erased"), tmp_path / "members.txt"
    members.write_text(re.sub(pattern, replacement, run("key", leaver.parent)[1]))
    code, printed = audit(leaver, None, "--members", members, "--json")
    assert (code, all(each in json.loads(printed)["reason"] for each in named)) == (3, True)


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    """run/ has trained on after client-2 left. before/ has its model and proof from before that case."""
    root, few = tmp_path_factory.mktemp("shipped"), {"federation__clients": 4, "federation__per_round": 4}
    simulate(tiny(**few, federation__rounds=3), root / "run")
    (root / "before").mkdir()
    for name in ("model.safetensors", "model.proof.json"):
        shutil.copy(root / "run" / name, root / "before")
    simulate(tiny(**few, federation__rounds=13), root / "run", leave={"client-2": 5}, options=AS_IT_IS)
    content = bytearray((root / "run/model.safetensors").read_bytes())
    (root / "alone.safetensors").write_bytes(content)
    content[-4] ^= 1
    (root / "run/changed.safetensors").write_bytes(content)
    (root / "members.txt").write_text(keys := run("key", root / "run/clients")[1])
    (root / "fewer.txt").write_text(re.sub("client-[23].*", "", keys))
    (root / "cut.json").write_bytes((root / "run/model.proof.json").read_bytes()[:-9])
    return root


LEAVER, STAYERS = "run/clients/client-2", ["client-0", "client-1", "client-3"]
RECEIPT, LAST, PROOF = f"{LEAVER}/receipt.json", "run/model.safetensors", "run/model.proof.json"
BEFORE, ALONE = "before/model.safetensors", "alone.safetensors"


class TestALaterModel:
    @pytest.fixture(autouse=True)
    def there(self, shipped, monkeypatch):
        monkeypatch.chdir(shipped)

    def audited(self, receipt, model, **options):
        """The command, in words and as JSON, and the function must agree."""
        flags = [part for key, value in options.items() for part in (f"--{key}", value)]
        command = "audit", *filter(None, [receipt]), "--model", model, *flags
        (code, printed), result = run(*command), verifi.audit(receipt, model, **options)
        assert run(*command, "--json") == (code, result.model_dump_json(indent=1) + "\n")
        assert code == result.exit_status and f"Proof: {result.status}" in printed
        return result, " ".join(printed.split())

    @pytest.mark.parametrize("receipt", [None, RECEIPT])
    @pytest.mark.parametrize(
        ("model", "options"),
        [
            (LAST, {}),
            (LAST, {"first": "run/first.safetensors", "members": "members.txt"}),
            (ALONE, {"proof": PROOF}),
            (f"{LEAVER}/model.safetensors", {"proof": PROOF}),
        ],
    )
    def test_it_passes(self, receipt, model, options):
        result, printed = self.audited(receipt, model, **options)
        assert (result.exit_status, result.verdict) == (0, receipt and "erased")
        assert (list(result.members), result.signers) == (STAYERS, tuple(sorted([*STAYERS, "client-2"])))
        assert f"Holds {', '.join(STAYERS)}" in printed
        assert ("Without client-2" if receipt else "Trusts also client-2") in printed
        assert result.keys_checked == ("members" in options) != printed.startswith("Anyone could")

    @pytest.mark.parametrize("receipt", [None, RECEIPT])
    @pytest.mark.parametrize(
        ("model", "options", "why"),
        [
            ("run/changed.safetensors", {}, "not a model of the proof's chain"),
            (LAST, {"proof": "before/model.proof.json"}, "not a model of the proof's chain"),
            (LAST, {"proof": "cut.json"}, "proof is damaged"),
            (LAST, {"first": LAST}, "not the proof's first model"),
            (LAST, {"members": "fewer.txt"}, "lacks the key that signs as client-2, client-3"),
        ],
    )
    def test_it_fails(self, receipt, model, options, why):
        result, printed = self.audited(receipt, model, **options)
        assert (result.exit_status, why in printed, "Holds" in printed) == (3, True, False)
        assert result.verdict != "erased"

    @pytest.mark.parametrize("options", [{}, {"proof": PROOF}])
    def test_one_from_before_the_case_holds_the_leaver(self, options):
        alone, beside = (self.audited(receipt, BEFORE, **options)[0] for receipt in (None, RECEIPT))
        assert (alone.exit_status, "client-2" in alone.members) == (0, True)
        assert (beside.exit_status, "holds client-2" in beside.reason) == (3, True)

    def test_without_its_proof_the_audit_says_what_it_lacks(self):
        result, printed = self.audited(RECEIPT, ALONE)
        assert (result.exit_status, "No model.proof.json is beside the model" in printed) == (3, True)
        for arguments in ((), (PROOF,)):
            code, said = run("audit", *arguments, "--model", ALONE)
            assert (code, "--proof" in said) == (2, True)

    def test_another_federations_receipt_does_not_pass_it(self, tmp_path):
        simulate(tiny(seed=1, federation__rounds=1), tmp_path)
        result, printed = self.audited(RECEIPT, tmp_path / "model.safetensors")
        assert (result.exit_status, "another root than the receipt's" in printed) == (3, True)

    def test_the_printed_commands_and_the_released_call_work(self):
        for command in (("receipt", RECEIPT), ("client", "--state", LEAVER, "--leave")):
            words = shlex.split(re.search(r"verifi (audit .*)", run(*command)[1])[1])
            assert (run(*words)[0], "--first" in words) == (0, False)
        models = (f"{LEAVER}/{name}.safetensors" for name in ("model", "first"))
        assert verifi.audit(RECEIPT, *models).verdict == "erased"

    @pytest.mark.parametrize(
        ("model", "proof", "status", "outcomes"),
        [
            (LAST, None, "verified", {"erased"}),
            (ALONE, PROOF, "verified", {"erased"}),
            (ALONE, None, "unavailable", {"unproven", "inconclusive"}),
            ("run/changed.safetensors", None, "failed", {"inconclusive"}),
            (BEFORE, None, "failed", {"retained"}),
        ],
    )
    def test_the_leaver_checks_it_and_keeps_its_own_verdict(self, shipped, model, proof, status, outcomes):
        signed, verdict = (shipped / RECEIPT).read_bytes(), verifi.check(LEAVER, model, proof=proof)
        assert verdict.proof.status == status and verdict.verdict in outcomes
        assert verdict.model_sha256 != verifi.read_receipt(RECEIPT).claim.model_after
        code, printed = run(
            "check", "--state", LEAVER, "--model", model, "--json", *["--proof", proof] * bool(proof)
        )
        assert (code, json.loads(printed)) == (verdict.exit_status, verdict.model_dump(mode="json"))
        assert (shipped / RECEIPT).read_bytes() == signed


def test_alone_a_model_without_a_proof_is_inconclusive(leaver_in):
    code, printed = run("audit", "--model", leaver_in("no proof").parents[1] / "model.safetensors")
    assert (code, "Proof: unavailable" in printed, "Holds" in printed) == (4, True, False)


def places_in(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    return [found for key, child in children for found in [(*path, key), *places_in(child, (*path, key))]]


def altered(receipt, place, how, position):
    """As JSON text, since a key can be doubled only there."""
    receipt = parent = copy.deepcopy(receipt)
    for key in place[:-1]:
        parent = parent[key]
    key, value = place[-1], parent[place[-1]]
    if how == "drop":
        del parent[key]
    elif how == "double" and isinstance(parent, list):
        parent.insert(key, value)
    elif how == "double":
        parent["DOUBLED"] = value
    elif how == "change" and isinstance(value, str):
        at = position % len(value)
        parent[key] = value[:at] + ("A" if value[at] != "A" else "B") + value[at + 1 :]
    else:
        parent[key] = None if how == "null" else value + 1 if isinstance(value, int) else type(value)()
    return json.dumps(receipt).replace('"DOUBLED"', json.dumps(key))


@pytest.mark.parametrize("how", ["change", "null", "drop", "double"])
def test_a_changed_receipt_passes_only_if_nothing_that_is_reported_has_changed(leaver_in, tmp_path, how):
    leaver, file = leaver_in("erased"), tmp_path / "receipt.json"
    receipt = json.loads((leaver / "receipt.json").read_text())

    def reports(text):
        file.write_text(text)
        return run("receipt", file), run("receipt", file, "--json"), audit(leaver, file)

    original = reports(json.dumps(receipt))
    assert [code for code, _ in original] == [0, 0, 0]

    texts = {altered(receipt, place, how, at): place for place in places_in(receipt) for at in (0, 41, 9973)}
    for text, place in texts.items():
        for found, expected in zip(reports(text), original, strict=True):
            assert found[0] != 0 or found == expected, place
