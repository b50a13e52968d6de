import hashlib
import json
import re
import shlex
import shutil
import tarfile

import pytest
from browser import A4, LETTER
from ended_cases import CASES, LONGEST_LIST, MARKUP, receipt_of, signed_anew, text_of
from typer.testing import CliRunner

from in_memory import Federation
from support import ROOT
from verifi.cli.main import app
from verifi.client.outputs import write_outputs
from verifi.core.errors import SignatureError, StateError, UsageError
from verifi.core.evidence.receipt import parse_receipt, verify_receipt
from verifi.core.evidence.signing import fingerprint
from verifi.core.evidence.verdict import Withdrawal
from verifi.core.member.verifier import Verifier
from verifi.reports.certificate import certificate_page

PROVEN = "Erased and proven, says the member"


def command(*arguments):
    return CliRunner().invoke(app, ["receipt", *map(str, arguments)])


def saved(receipt, path):
    path.write_text(receipt.model_dump_json(indent=1))
    return path


def released(archive, path):
    with tarfile.open(ROOT / f"tests/release/{archive}.tar.xz") as files:
        return files.extractfile(path).read()


def headline_of(page):
    return re.search(r"<h2><strong>(.*?)</strong>", page.decode())[1]


@pytest.mark.parametrize("case", [*CASES, "removed", "removed without a proof"])
def test_its_own_command_checks_it_and_ties_it_to_the_receipt(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    claim, judgement = verify_receipt(receipt := receipt_of(case))
    file = saved(receipt, tmp_path / "receipt.json")
    made = command(file, "--certificate", "page.html")
    text = text_of(page := (tmp_path / "page.html").read_bytes())
    checked = command(*shlex.split(re.search(r"verifi receipt (receipt.json( --\S+ \w{64})+)", text)[1]))
    assert made.exit_code == checked.exit_code == (judgement.verdict.exit_status if judgement else 4)
    assert "its owner was not checked" not in checked.stdout
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    assert digest in text and digest in checked.stdout
    signer = claim or judgement
    assert all(fingerprint(key) in text for key in (signer.server_key, signer.client_key))
    assert all(item in text for item in ((*claim.still_stored, *claim.notes) if claim else ()))
    assert "who said what" in text and "Anyone can make a key" in text
    is_proven = bool(judgement and judgement.verdict.is_proven)
    assert (headline_of(page) == PROVEN) == is_proven == ("that is its word" in text)
    assert ("verifi audit receipt.json" in text) == (receipt.proof is not None)
    assert "--first" not in text
    assert ("nothing to erase" in text) == (case == "never trained, no proof")
    assert not re.search(r"GDPR|compl(y|ian)", text, re.IGNORECASE)


def test_without_a_verdict_there_is_only_the_servers_account():
    removed = text_of(certificate_page(receipt_of("removed")))
    assert all(part in removed for part in ("Not tested", "operator removed the member ada", "server alone"))
    assert "No. There is no proof" in text_of(certificate_page(receipt_of("removed without a proof")))
    unsent = text_of(certificate_page(receipt_of("proven").model_copy(update={"verdict": None})))
    assert "ada asked" in unsent and "Not tested" in unsent and "Erased" not in unsent


def _with(proof, **changes):
    return proof.model_copy(update=changes)


DAMAGE = {
    "taken out": (lambda proof: None, "unavailable"),
    "of another case": (lambda proof: receipt_of("withdrawal").proof, "failed"),
    "a signer dropped": (lambda proof: _with(proof, attestations=proof.attestations[1:]), "failed"),
    "no last link": (lambda proof: _with(proof, links=proof.links[:-1]), "failed"),
    "no links": (lambda proof: _with(proof, links=(), attestations=()), "failed"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_verdict_is_not_proven_by_a_proof_that_its_receipt_lacks(damage, tmp_path):
    change, status = DAMAGE[damage]
    whole = receipt_of("proven")
    file = saved(whole.model_copy(update={"proof": change(whole.proof)}), tmp_path / "receipt.json")
    result = command(file, "--certificate", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_bytes()
    assert not headline_of(page).startswith("Erased") and "Is erasure proven? No." in text_of(page)
    assert "verified" not in text_of(page) and "remains" not in text_of(page)
    assert result.exit_code == {"unavailable": 5, "failed": 4}[status] and ", proven" not in result.stdout
    assert json.loads(command(file, "--json").stdout)["proof_objection"]["status"] == status
    assert json.loads(command(saved(whole, file), "--json").stdout)["proof_objection"] is None


def test_a_proof_that_broke_after_the_leaver_signed_it_as_pending_is_shown_to_fail():
    pending = parse_receipt(released("format-2", "pending/clients/client-1/receipt.json").decode())
    broken = pending.model_copy(update={"proof": _with(pending.proof, attestations=())})
    assert headline_of(certificate_page(pending)) == "Erasure is unproven, says the member"
    assert all(each in text_of(certificate_page(pending)) for each in ("can hide a refusal", "--first first"))
    assert headline_of(certificate_page(broken)) == "Erasure was not shown"


def test_it_is_written_beside_the_receipt_and_follows_a_verdict_that_is_signed_again(tmp_path, blank_reports):
    federation = Federation(member={"members": {}}).play(8)
    federation.leave("ada")
    ada = federation.clients["ada"]
    ada.path = tmp_path
    write_outputs(ada, report=False, durable=False)
    assert not list(tmp_path.glob("*.html"))
    write_outputs(ada, report=True, durable=False)
    assert "unproven" in headline_of((tmp_path / "certificate.html").read_bytes())
    ada.settings.put(ada.settings().model_copy(update={"accept": ("bo", "cy", "di")}))
    Verifier(ada).judge_again(None, dict)
    write_outputs(ada, report=True, durable=False)
    assert headline_of((tmp_path / "certificate.html").read_bytes()) == PROVEN
    without_its_proof = ada.receipt().model_copy(update={"proof": None})
    assert "the proof is missing" in headline_of(certificate_page(without_its_proof))


def test_a_leavers_own_is_the_one_that_anyone_makes_from_its_receipt(run, tmp_path):
    leaver = run / "clients/client-1"
    # As Windows PowerShell copies a file.
    (tmp_path / "receipt.json").write_text((leaver / "receipt.json").read_text(), "utf-16", newline="\r\n")
    assert json.loads(command(tmp_path, "--certificate", tmp_path / "page.html", "--json").stdout)["valid"]
    assert (tmp_path / "page.html").read_bytes() == (leaver / "certificate.html").read_bytes()


def test_it_holds_no_path_and_no_reference():
    unmeasured = "The marker was not measured. There is nothing at /home/ada/photos."
    withdrawal = Withdrawal(number=1, references=("7" * 64,))
    receipt = signed_anew(
        receipt_of("withdrawal"), verdict={"warnings": (unmeasured,), "withdrawal": withdrawal}
    )
    page = certificate_page(receipt).decode()
    assert "The marker was not measured." in page and "/home" not in page and "7" * 16 not in page


def test_a_released_receipt_gives_one(tmp_path):
    content = released("format-1", "client-0/receipt.json")
    (tmp_path / "receipt.json").write_bytes(content)
    assert command(tmp_path, "--certificate", tmp_path / "page.html").exit_code == 5
    text = text_of((tmp_path / "page.html").read_bytes())
    assert "Erasure is unproven" in text and "did not say when it received" in text
    assert hashlib.sha256(content).hexdigest() in text


def test_a_receipt_that_does_not_verify_gives_none(tmp_path):
    receipt, page = receipt_of("proven"), tmp_path / "page.html"
    mixed = receipt.model_copy(update={"claim": receipt_of("retained").claim})
    for each, options in (
        (mixed, ()),
        (receipt, ("--server-key", "0" * 64)),
        (receipt, ("--reference", "x")),
    ):
        result = command(saved(each, tmp_path / "receipt.json"), "--certificate", page, *options)
        assert isinstance(result.exception, SignatureError) and not page.exists()
    with pytest.raises(SignatureError):
        certificate_page(mixed)


def test_no_receipt_is_ever_overwritten(tmp_path):
    file = saved(receipt_of("proven"), tmp_path / "receipt.json")
    content, misnamed = file.read_bytes(), shutil.copy(file, tmp_path / "receipt.html")
    (tmp_path / "link.html").symlink_to(file)
    (tmp_path / "other.json").write_bytes(content)
    for source, target in (
        (tmp_path, file),
        (file, tmp_path / "other.json"),
        (file, tmp_path / "link.html"),
        (misnamed, tmp_path / ".." / tmp_path.name / "receipt.html"),
    ):
        assert isinstance(command(source, "--certificate", target).exception, UsageError)
        assert target.read_bytes() == content
    assert isinstance(command(file, "--certificate", tmp_path / "no/page.html").exception, StateError)


def _wordy(case):
    claim = {"name": "W" * 64, "still_stored": LONGEST_LIST, "notes": LONGEST_LIST[:4]}
    return signed_anew(receipt_of(case), claim, {"name": "W" * 64, "warnings": LONGEST_LIST[4:7]})


@pytest.mark.parametrize(
    "receipt",
    [lambda: receipt_of("withdrawal"), lambda: receipt_of("flower app"), lambda: _wordy("flower app")],
    ids=["withdrawal", "flower app", "wordy"],
)
def test_it_prints_on_one_sheet_and_fits_a_phone(receipt, browser, tmp_path):
    (tmp_path / "page.html").write_bytes(certificate_page(receipt()))
    browser.open(tmp_path / "page.html", width=360)
    assert browser.faults() == []
    browser.open(tmp_path / "page.html", media="print")
    assert (browser.sheets(A4), browser.sheets(LETTER)) == (1, 1)


def test_markup_stays_text_and_out_of_the_command_and_nothing_is_cut_to_fit(browser, tmp_path):
    claim = dict.fromkeys(("method", "received_at", "closed_at"), MARKUP)
    claim |= {"notes": (MARKUP,), "still_stored": (MARKUP,) * 100}
    receipt = signed_anew(receipt_of("unproven"), claim, {"reason": MARKUP, "warnings": (MARKUP,)})
    (tmp_path / "page.html").write_bytes(certificate_page(receipt))
    browser.open(tmp_path / "page.html", media="print")
    assert browser.faults() == [] and browser.text().count(MARKUP) == 106
    assert browser.run("return document.querySelectorAll('b, img, script').length") == 0
    printed = browser.run("return document.querySelector('.command').innerText")
    assert re.fullmatch(r"verifi receipt receipt.json( --\w+-key [0-9a-f]{64}){2}", printed)
    assert browser.sheets(A4) > 1
