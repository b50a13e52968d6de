"""`client`, `check`, `receipt`, `audit` and the pages say the same, and no changed receipt passes."""

import copy
import json
import re

import pytest
from click.testing import CliRunner
from ended_cases import no_charts as no_charts
from typer.main import get_command

import verifi
from support import simulate, tiny
from verifi.cli.main import app

pytestmark = pytest.mark.usefixtures("no_charts")


class Unprovable(verifi.METHODS["unwind"]):
    pass


CASES = {
    "erased": ({}, {}),
    "no proof": ({}, {"options": {"strategy": Unprovable(verifi.RULES["fedavg"]())}}),
    "supplied": ({}, {"misbehave": "warm-start"}),
    "inconclusive": ({}, {"tracer": False, "marker": "none"}),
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
            simulate(tiny(**few, **changes), folder, leave={"client-2": 6}, **scenario)
        return folder / "clients" / "client-2"

    return played


@pytest.mark.parametrize(
    ("case", "verdict", "status", "of_audit", "heading"),
    [
        ("erased", "erased", 0, 0, "Erased and proven"),
        ("no proof", "unproven", 5, 5, "Erasure is unproven"),
        ("supplied", "unproven", 5, 5, "Erasure is unproven"),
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
