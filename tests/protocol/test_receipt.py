import base64
import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from verifi.protocol.errors import SignatureError
from verifi.protocol.receipt import (
    CLAIM_TYPE,
    JUDGEMENT_TYPE,
    Claim,
    Judgement,
    Receipt,
    claim_digest,
    parse_receipt,
    verify_receipt,
)
from verifi.protocol.signing import SigningKey, fingerprint
from verifi.protocol.verdict import MarkerResult, TracerResult, Verdict

SERVER, LEAVER, STRANGER = (SigningKey(bytes([number]) * 32) for number in range(3))

CLAIM = Claim(
    server_key=SERVER.public,
    name="alice",
    client_key=LEAVER.public,
    ending="unlearned",
    method="unwind",
    removed_by_operator=False,
    notice_round=9,
    contributed_rounds=(1, 4),
    marking_rounds=(9,),
    unlearned_at_round=19,
    closed_at_round=29,
    closed_at="2026-01-01T00:00:00+00:00",
    model_before="a" * 64,
    model_after="b" * 64,
    still_stored=("Its name.",),
    notes=("A note.",),
)
VERDICT = Verdict(
    name="alice",
    method="unwind",
    verdict="erased",
    reason="Gone.",
    marker=MarkerResult(name="em", metric="loss", before=1, after=5, passed=True, took_hold=True),
    tracer=TracerResult(z=0.1, p=0.46, retained=0.004, retained_upper=0.081),
    model_sha256="b" * 64,
)


def receipt_of(claim=CLAIM, verdict=VERDICT, server=SERVER, leaver=LEAVER):
    envelope = claim and server.seal(claim, CLAIM_TYPE)
    judgement = Judgement(
        client_key=leaver.public,
        server_key=SERVER.public,
        claim_sha256=claim_digest(envelope),
        verdict=verdict,
    )
    return Receipt(claim=envelope, verdict=leaver.seal(judgement, JUDGEMENT_TYPE))


def verify(document, key=None):
    return verify_receipt(parse_receipt(json.dumps(document)), key)


def alterations(value):
    """Copies of a JSON value, each with one leaf changed."""
    if isinstance(value, dict):
        yield from (value | {key: other} for key in value for other in alterations(value[key]))
    elif isinstance(value, list) and value:
        yield from ([other, *value[1:]] for other in alterations(value[0]))
    elif isinstance(value, str):
        yield ("c" if value[0] != "c" else "d") + value[1:]
    else:
        yield (not value) if isinstance(value, bool) else (value or 0) + 1


def test_a_receipt_verifies_and_is_standard_dsse():
    receipt = receipt_of()
    claim, judgement = verify(receipt.model_dump(), fingerprint(SERVER.public).upper())
    assert (claim, judgement.verdict) == (CLAIM, VERDICT)
    payload = base64.b64decode(receipt.claim.payload)
    signed = b"DSSEv1 %d %b %d %b" % (len(CLAIM_TYPE), CLAIM_TYPE.encode(), len(payload), payload)
    Ed25519PublicKey.from_public_bytes(bytes.fromhex(SERVER.public)).verify(
        base64.b64decode(receipt.claim.signatures[0].sig), signed
    )


@pytest.mark.parametrize("part", ["claim", "verdict"])
def test_changing_any_field_breaks_it(part):
    document = receipt_of().model_dump(mode="json")
    payload = json.loads(base64.b64decode(document[part]["payload"]))
    forgeries = list(alterations(document[part]))
    for other in alterations(payload):
        encoded = base64.b64encode(json.dumps(other, separators=(",", ":")).encode()).decode()
        forgeries.append(document[part] | {"payload": encoded})
    assert len(forgeries) >= 20
    for forgery in forgeries:
        with pytest.raises(SignatureError):
            verify(document | {part: forgery})


def test_parts_cannot_be_swapped_stripped_or_signed_by_others():
    receipt = receipt_of()
    other = receipt_of(CLAIM.model_copy(update={"method": "rt"}))
    for forgery in (
        Receipt(claim=other.claim, verdict=receipt.verdict),
        Receipt(claim=None, verdict=receipt.verdict),
        Receipt(claim=None, verdict=None),
        receipt_of(server=STRANGER),
        receipt_of(leaver=STRANGER),
        receipt_of(claim=None),
        receipt_of(verdict=VERDICT.model_copy(update={"model_sha256": "c" * 64})),
    ):
        with pytest.raises(SignatureError):
            verify(forgery.model_dump())


def test_naming_another_server_fails():
    with pytest.raises(SignatureError, match="another server"):
        verify(receipt_of().model_dump(), fingerprint(STRANGER.public))
    with pytest.raises(SignatureError, match="another server"):
        verify(receipt_of().model_dump(), "")


def test_a_receipt_says_when_the_server_signed_nothing():
    document = receipt_of(None, VERDICT.model_copy(update={"verdict": "inconclusive"})).model_dump()
    assert verify(document).claim is None
    with pytest.raises(SignatureError, match="signed nothing"):
        verify(document, fingerprint(SERVER.public))


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format": 2}', '{"format": 1}', "[" * 100_000])
def test_what_is_no_receipt_gets_a_clean_error(text):
    with pytest.raises(SignatureError):
        parse_receipt(text)


def test_erased_never_stands_without_its_bound_and_its_marker():
    assert VERDICT.headline() == "erased; at most 9% remains; marker em: passed (loss went from 1 to 5)"
