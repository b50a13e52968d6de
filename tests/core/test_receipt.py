import base64
import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from typer.testing import CliRunner

from verifi.cli.main import app
from verifi.core.errors import SignatureError
from verifi.core.evidence.receipt import (
    CLAIM_TYPE,
    JUDGEMENT_TYPE,
    Claim,
    Judgement,
    Receipt,
    claim_digest,
    parse_receipt,
    verify_receipt,
)
from verifi.core.evidence.signing import SigningKey, fingerprint
from verifi.core.evidence.verdict import MarkerResult, TracerResult, Verdict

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
    # DSSE leaves `keyid` unsigned.
    del document[part]["signatures"][0]["keyid"]
    other_type = JUDGEMENT_TYPE if part == "claim" else CLAIM_TYPE
    forgeries = [*alterations(document[part]), document[part] | {"payloadType": other_type}]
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


# Its base64 has the two characters in which the alphabets differ, and padding.
ODD_CLAIM = next(
    claim
    for claim in (CLAIM.model_copy(update={"notes": ("??????", "~" * length)}) for length in (9, 10))
    if len(claim.model_dump_json()) % 3
)


def respelled(envelope, spell):
    signatures = [each | {"sig": spell(each["sig"])} for each in envelope["signatures"]]
    return envelope | {"payload": spell(envelope["payload"]), "signatures": signatures}


def url_safe(text):
    return text.replace("+", "-").replace("/", "_")


def with_keyid(envelope, **keyid):
    return envelope | {"signatures": [{"sig": envelope["signatures"][0]["sig"]} | keyid]}


def countersigned(envelope, count=1):
    """A stranger's valid signature comes first, under the signer's own `keyid`."""
    payload, kind = base64.b64decode(envelope["payload"]), envelope["payloadType"].encode()
    message = b"DSSEv1 %d %b %d %b" % (len(kind), kind, len(payload), payload)
    proofs = (SigningKey(bytes([200 + number]) * 32).sign(message) for number in range(count))
    further = [
        envelope["signatures"][0] | {"sig": base64.b64encode(bytes.fromhex(each)).decode()} for each in proofs
    ]
    return envelope | {"signatures": further + envelope["signatures"]}


FORMS = {
    "url-safe": lambda envelope: respelled(envelope, url_safe),
    "unpadded": lambda envelope: respelled(envelope, lambda text: url_safe(text).rstrip("=")),
    "no keyid": with_keyid,
    "empty keyid": lambda envelope: with_keyid(envelope, keyid=""),
    "null keyid": lambda envelope: with_keyid(envelope, keyid=None),
    "other keyid": lambda envelope: with_keyid(envelope, keyid=fingerprint(STRANGER.public)),
    "countersigned": countersigned,
    "most signatures": lambda envelope: countersigned(envelope, 15),
    "other algorithm": lambda envelope: envelope | {"signatures": [{"sig": "AAAA"}, *envelope["signatures"]]},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_that_dsse_allows_is_read_and_written_back_as_it_was_sealed(form):
    sealed = receipt_of(ODD_CLAIM)
    assert {"+", "/", "="} <= set(sealed.claim.payload)
    document = sealed.model_dump(mode="json")
    document |= {part: FORMS[form](document[part]) for part in ("claim", "verdict")}
    claim, judgement = verify(document, fingerprint(SERVER.public))
    assert (claim, judgement.verdict) == (ODD_CLAIM, VERDICT)
    plain = {"format": 1, "claim": sealed.claim.model_dump(), "verdict": sealed.verdict.model_dump()}
    assert parse_receipt(json.dumps(document)).model_dump_json(indent=1) == json.dumps(plain, indent=1)


@pytest.mark.parametrize("form", FORMS)
def test_no_form_hides_an_alteration(form):
    document = receipt_of().model_dump(mode="json")
    other = receipt_of(CLAIM.model_copy(update={"method": "rt"})).claim
    by_stranger = STRANGER.seal(CLAIM, CLAIM_TYPE).model_dump(mode="json")
    for forgery in (document["claim"] | {"payload": other.payload}, by_stranger):
        with pytest.raises(SignatureError):
            verify(document | {"claim": FORMS[form](forgery), "verdict": None})


@pytest.mark.parametrize(
    "damage",
    [
        lambda envelope: countersigned(envelope, 16),
        lambda envelope: envelope | {"signatures": []},
        lambda envelope: envelope | {"signatures": [*envelope["signatures"], {"sig": "*"}]},
        lambda envelope: envelope | {"payload": envelope["payload"].replace("+", "-")},
        lambda envelope: respelled(envelope, lambda text: f"{text[:8]}é{text[8:]}"),
        lambda envelope: respelled(envelope, lambda text: f"{text[:8]}*{text[8:]}"),
        lambda envelope: respelled(envelope, lambda text: f"{text}AAAA"),
        lambda envelope: respelled(envelope, lambda text: f"{text[:-3]}{chr(ord(text[-3]) + 1)}{text[-2:]}"),
    ],
    ids=["17", "none", "undecodable", "two alphabets", "not ASCII", "stray", "appended", "spare bits"],
)
def test_a_malformed_envelope_is_refused(damage):
    document = receipt_of(ODD_CLAIM).model_dump(mode="json")
    with pytest.raises(SignatureError):
        verify(document | {"claim": damage(document["claim"])})


def shown(tmp_path, document, *options):
    (tmp_path / "receipt.json").write_text(json.dumps(document))
    return CliRunner().invoke(app, ["receipt", str(tmp_path), *options]).stdout


@pytest.mark.parametrize(
    ("signers", "given", "checked"),
    [
        ("server client", "", [False, False, False]),
        ("server client", "server", [True, False, False]),
        ("server client", "client", [False, True, False]),
        ("server client", "server client", [True, True, True]),
        ("server", "", [False, False, False]),
        ("server", "server", [True, False, True]),
        ("client", "", [False, False, False]),
        ("client", "client", [False, True, True]),
    ],
)
def test_the_json_says_which_keys_were_checked(tmp_path, signers, given, checked):
    unsure = VERDICT.model_copy(update={"verdict": "inconclusive"})
    document = receipt_of(CLAIM if "server" in signers else None, unsure).model_dump()
    document |= {} if "client" in signers else {"verdict": None}
    keys = {"server": SERVER, "client": LEAVER}
    options = [f"--{who}-key={fingerprint(keys[who].public)}" for who in given.split()]
    found = json.loads(shown(tmp_path, document, "--json", *options))
    assert found["valid"]
    assert [found[key] for key in ("server_key_checked", "client_key_checked", "keys_checked")] == checked


def test_a_further_signature_is_not_called_valid(tmp_path):
    document = receipt_of().model_dump(mode="json")
    text = shown(tmp_path, document | {"claim": countersigned(document["claim"], 2)})
    assert "Further ones, not checked: 2." in text and "Every signature" not in text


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


@pytest.mark.parametrize(("text", "cause"), [("\n", "it is empty"), ('{\n"format": 1,}', "line 2 is not")])
def test_text_that_is_not_json_gets_its_cause(text, cause):
    with pytest.raises(SignatureError, match=cause):
        parse_receipt(text)


def test_a_verdict_never_stands_without_its_bound_and_its_marker():
    qualified = "unproven; at most 9% remains; marker em: passed (loss went from 1 to 5); proof unavailable."
    assert VERDICT.headline().startswith(qualified)
