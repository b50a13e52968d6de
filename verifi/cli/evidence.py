"""The commands that check evidence offline, and the one that helps to: receipt, audit and key."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import SignatureError, UsageError
from ..core.evidence.next_step import next_step
from ..core.evidence.verdict import EXIT_STATUS, LIMITS_OF_A_WITHDRAWAL, LIMITS_OF_ERASED, LIMITS_OF_THE_PROOF
from ..core.record import few_of
from .arguments import AsJson, MembersFile, ProofFile, option
from .display import audit_command, say, say_fact, say_paragraph, say_step, say_verdict, wrapped

if TYPE_CHECKING:
    from ..core.evidence.receipt import Claim, Judgement

_COLOURS = {"verified": "green", "failed": "red"}
_ENDINGS = {
    "nothing-to-unlearn": "It had used none of this client's updates, so there was nothing to unlearn.",
    "free-stage": "The client left before unlearning was enabled, and nothing was unlearned.",
}
ReceiptFile = Annotated[
    Path, typer.Argument(metavar="RECEIPT", help="A receipt.json, or the folder that holds it.")
]


def receipt(
    file: ReceiptFile,
    server_key: Annotated[str | None, option("FINGERPRINT", "Fail unless this server signed it.")] = None,
    client_key: Annotated[
        str | None, option("FINGERPRINT", "Fail unless this leaver signed the verdict.")
    ] = None,
    reference: Annotated[
        str | None, option("TEXT", "Fail unless the member bound this to its withdrawal.")
    ] = None,
    salt: Annotated[
        str | None, option("HEX", "The reference's salt, unless salts.txt is beside the receipt.")
    ] = None,
    certificate: Annotated[
        Path | None, option("FILE.html", "If it verifies, write a page to pass on.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Verify a receipt's signatures, offline, and say what it shows.

    Exits with 1 if it does not verify, and otherwise with 0 if erased, 3 if retained, 5 if unproven,
    and 4 if inconclusive or if it holds no verdict.

    Example: verifi receipt alice/receipt.json
    """
    from ..core.evidence.audit import as_it_stands
    from ..core.evidence.receipt import receipt_digest
    from ..core.evidence.signing import fingerprint
    from ..storage.text_file import read_unverified

    found = read_unverified(file := _receipt_in(file))
    (claim, judgement), objection = as_it_stands(found, server_key, client_key)
    if salt is not None and reference is None:
        raise UsageError("--salt belongs to a reference.", "Add --reference.")
    used_salt = None if reference is None else _salt_of(reference, judgement, salt, file)
    if certificate:
        from ..reports.certificate import certificate_page
        from ..storage.own_files import CERTIFICATE

        CERTIFICATE.write(certificate, certificate_page(found))
    # A key that was given and did not match has raised.
    server_checked, client_checked = server_key is not None, client_key is not None
    keys_checked = (server_checked or not claim) and (client_checked or not judgement)
    if as_json:
        document = {
            "valid": True,
            "server_signed": claim is not None,
            "server_key": claim and fingerprint(claim.server_key),
            "client_key": judgement and fingerprint(judgement.client_key),
            "server_key_checked": server_checked,
            "client_key_checked": client_checked,
            "keys_checked": keys_checked,
            "claim": claim and {"statement_sha256": None} | claim.model_dump(mode="json"),
            "verdict": judgement and judgement.verdict.model_dump(mode="json"),
            "receipt_sha256": receipt_digest(found),
            "proof_objection": judgement and objection and objection.model_dump(mode="json"),
        }
        print(json.dumps(document | ({"reference_salt": used_salt} if used_salt else {}), indent=1))
    else:
        if not keys_checked:
            _say_anyone_could("each side's fingerprint from its owner: --server-key and --client-key")
        if further := found.further_signatures():
            say(f"The signatures of those named below are valid. Further ones, not checked: {further}.\n")
        else:
            say("Every signature on the claim and the verdict is valid.\n")
        if claim:
            _say_claim(claim, _key_in_words(fingerprint(claim.server_key), server_key))
        else:
            say("The server signed nothing: there is only the leaver's word.", "yellow")
        say()
        if judgement:
            say_verdict(judgement.verdict)
            say_fact("Key", _key_in_words(fingerprint(judgement.client_key), client_key))
            if used_salt:
                say_fact("Reference", f"The member signed {reference!r}, with the salt {used_salt}.")
            say_step(next_step(judgement.verdict))
        else:
            say("The leaver signed no verdict: nobody has tested the server's claim.", "yellow")
        say(f"\nThe receipt's SHA-256 is {receipt_digest(found)}.")
        if certificate:
            say(f"Certificate: {certificate}")
        if found.proof:
            say(f"\nThis command has not checked any model. To do so:\n  {audit_command(file)}")
        say()
        more = f" {LIMITS_OF_A_WITHDRAWAL}" if claim and claim.is_withdrawal else ""
        say_paragraph(f"The signatures show who said what, not that it is true. {LIMITS_OF_ERASED}{more}")
    raise typer.Exit(EXIT_STATUS[judgement.verdict.verdict if judgement else "inconclusive"])


def audit(
    model: Annotated[Path, option("FILE", "The model to audit, in safetensors.")],
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[RECEIPT]", help="Fail if the model holds this receipt's leaver."),
    ] = None,
    proof: ProofFile = None,
    first: Annotated[Path | None, option("FILE", "Fail unless training began from this model.")] = None,
    members: MembersFile = None,
    as_json: AsJson = False,
) -> None:
    """Check a model's proof, offline, and say whose updates the model holds.

    Exits with 3 if the proof fails, and otherwise as `verifi receipt` does. Without a receipt, or with that
    of a member that was removed, a verified proof gives 0, and none gives 4.

    Example: verifi audit alice/receipt.json --model server/model.safetensors
    """
    from ..api.auditor import audit as audit_files
    from ..core.evidence.receipt import verify_receipt
    from ..core.evidence.signing import fingerprint
    from ..storage.text_file import read_unverified

    file = file and _receipt_in(file)
    result = audit_files(file, model, first, proof=proof, members=members)
    if as_json:
        print(result.model_dump_json(indent=1, ensure_ascii=True))
        raise typer.Exit(result.exit_status)
    claim, judgement = (
        verify_receipt(read_unverified(file)) if file and result.status != "failed" else (None, None)
    )
    if members is None:
        _say_anyone_could("the members' keys from the members themselves: --members")
    elif claim and judgement and not result.client_key_checked:
        say(f"The list lacks {claim.name}, so anyone could have signed the verdict.\n", "yellow")
    say(f"Proof: {result.status}", f"bold {_COLOURS.get(result.status, 'yellow')}")
    why = result.in_words(with_bound=bool(claim) and not result.exit_status)
    say_fact("Why", why.removeprefix(f"{result.status}. "))
    if judgement:
        why = f". {judgement.verdict.reason}" if result.verdict == judgement.verdict.verdict else ""
        say_fact("Verdict", f"{result.verdict}{why}")
    elif claim and claim.removed_by_operator:
        untested = "so nobody has tested the model, or vouches for the first one."
        say_fact("Verdict", f"None. The server says that it removed {claim.name}, {untested}")
    if result.status == "verified":
        say_fact("Holds", ", ".join(result.members) or "nobody")
        say_fact("Without", claim and f"{claim.name}, whose key is {fingerprint(claim.client_key)}")
        others = set(result.signers) - {*result.members, claim.name if claim else ""}
        say_fact(
            "Trusts", others and f"also {few_of(others, 10)}, who signed and whose updates it does not hold"
        )
        say()
        say_paragraph(LIMITS_OF_THE_PROOF)
    raise typer.Exit(result.exit_status)


def key(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A client's state folder, or a folder of them.")
    ],
) -> None:
    """Print a member's line for the list that --members takes: its name and its key's fingerprint.

    Example: verifi key alice >> members.txt
    """
    from ..client.state import clients_in
    from ..client.status import client_status

    if not (folders := clients_in(folder)):
        fix = "Each member prints its own line. A list from the server would not show that they exist."
        raise UsageError(f"{folder} holds no client's state.", fix)
    for client in map(client_status, folders):
        print(client.name, client.client_key)


def _receipt_in(path: Path) -> Path:
    if path.name.endswith(".proof.json"):
        raise UsageError(f"{path} is a model's proof, and no receipt.", "Give it to `verifi audit --proof`.")
    return path / "receipt.json" if path.is_dir() else path


def _salt_of(reference: str, judgement: "Judgement | None", given: str | None, receipt: Path) -> str:
    from ..core.evidence.receipt import SALTS_FILE, salt_of
    from ..storage.text_file import read_salts

    withdrawal, file = judgement.verdict.withdrawal if judgement else None, receipt.with_name(SALTS_FILE)
    if not (withdrawal and withdrawal.references):
        raise SignatureError("No reference is bound to this receipt.")
    if given is None and not file.exists():
        raise UsageError(f"There is no {file}.", "Give --salt, which the member has.")
    return salt_of(reference, withdrawal.references, read_salts(file) if given is None else [given])


def _key_in_words(found: str, expected: str | None) -> str:
    return f"{found} ({'as expected' if expected else 'its owner was not checked'})"


def _say_anyone_could(remedy: str) -> None:
    say(wrapped(f"Anyone could have made this file, keys and all. Get {remedy}.") + "\n", "yellow")


def _say_claim(claim: "Claim", key: str) -> None:
    say(f"The server claims, as of {claim.closed_at}:", "bold")
    how = "was removed by the operator" if claim.removed_by_operator else "gave notice"
    how = f"began its withdrawal {claim.segment}" if claim.is_withdrawal else how
    how = "had its case reopened" if claim.attempt > 1 else how
    say_fact("Who", f"{claim.name} {how} in round {claim.notice_round}.")
    contributed, marked = len(claim.contributed_rounds), len(claim.marking_rounds)
    since = f" since withdrawal {claim.segment - 1}" if claim.segment > 1 else ""
    say_fact("Rounds", f"It had contributed to {contributed}{since}, and marked in {marked}.")
    done = _ENDINGS.get(claim.ending, f"Unlearned by {claim.method} as of round {claim.unlearned_at_round}.")
    say_fact("Done", f"{done} The case closed after round {claim.closed_at_round}.")
    say_fact("Before", claim.model_before)
    say_fact("After", claim.model_after)
    say_fact("Note", *claim.notes)
    say_fact("Stores", *claim.still_stored)
    say_fact("Key", key)
