"""A certificate: one printable page to pass on, made from a receipt alone."""

from collections.abc import Sequence

from ..core.evidence.audit import as_it_stands
from ..core.evidence.receipt import Receipt, receipt_digest
from ..core.evidence.signing import fingerprint
from .overview import Facts, Overview, overview_of
from .page import fill

_LARGEST_POINTS, _SMALLEST_POINTS = 8.8, 6.5
# On Letter paper, in the largest type of a wide font.
_LINES_ON_A_SHEET, _FIXED_LINES, _CHARACTERS_IN_A_LINE = 56, 24, 75


def certificate_page(receipt: Receipt) -> bytes:
    """Raises `SignatureError` unless the receipt verifies."""
    (claim, judgement), objection = as_it_stands(receipt)
    signer = claim or judgement
    assert signer
    verdict = judgement.verdict if judgement else None
    facts = Facts(claim, verdict, signer.server_key, objection=objection, is_second_hand=True)
    signers = [who for who, signed in (("the server", claim), ("the member", verdict)) if signed]
    rows = {"Signed by": " and ".join(signers) + ("" if len(signers) == 2 else " alone")}
    if verdict:
        rows["Verdict"] = f"{verdict.verdict}. {verdict.reason}"
        rows["Proof"] = f"As the member signed: {verdict.proof_in_words()}"
    if objection:
        rows["Proof"] = objection.in_words()
    keys = {
        "--server-key": fingerprint(claim.server_key) if claim else None,
        "--client-key": fingerprint(judgement.client_key) if judgement else None,
    }
    digests = {
        "Receipt digest": receipt_digest(receipt),
        "Model digest": claim.model_after if claim else verdict and verdict.model_sha256,
        "Server's key": signer.server_key and fingerprint(signer.server_key),
        "Member's key": fingerprint(signer.client_key),
    }
    request = f"{facts.name}'s request to {'withdraw records' if facts.withdrawal else 'be erased'}"
    title = "Certificate: " + (f"the removal of {facts.name}" if facts.is_removal else request)
    overview = overview_of(facts)
    return fill(
        "certificate.html",
        title=title,
        overview=overview,
        details=rows,
        digests={label: digest for label, digest in digests.items() if digest},
        # A name or a path would be somebody's text in a command, so it has only fingerprints.
        key_options=[f"{option} {key}" for option, key in keys.items() if key],
        has_proof=receipt.proof is not None,
        needs_first=receipt.format == 1,
        points=_type_size(overview, [title, *rows.values()]),
    )


def _type_size(overview: Overview, other_texts: Sequence[str]) -> float:
    """It shrinks to fit one sheet. At the smallest size the page runs on: nothing may be left out."""
    answers = (text for answer in overview.answers for text in (answer.text, *answer.items))
    texts = (overview.ending.lead, *overview.warnings, *answers, *other_texts)
    lines = _FIXED_LINES + sum(1 + len(text) // _CHARACTERS_IN_A_LINE for text in texts)
    return round(max(_SMALLEST_POINTS, _LARGEST_POINTS * min(1, _LINES_ON_A_SHEET / lines)), 1)
