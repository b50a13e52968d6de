"""A checker written from docs/proof.md, with no code of VeriFi's. It knows only verified or not."""

import base64
import hashlib
import json
import math
from statistics import NormalDist, median

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def opened(envelope, kind, key_of):
    payload, name = base64.b64decode(envelope["payload"]), f"application/vnd.verifi.{kind}.v1+json"
    record, message = json.loads(payload), f"DSSEv1 {len(name)} {name} {len(payload)} ".encode() + payload
    signature = base64.b64decode(envelope["signatures"][0]["sig"])
    Ed25519PublicKey.from_public_bytes(bytes.fromhex(key_of(record))).verify(signature, message)
    return record, hashlib.sha256(payload).hexdigest()


def vector_in(file, names):
    length = int.from_bytes(file[:8], "little")
    header, data = json.loads(file[8 : 8 + length]), file[8 + length :]
    return np.concatenate(
        [np.frombuffer(data[slice(*header[name]["data_offsets"])], "<f4") for name in names]
    )


def sketch(vector, challenge):
    side = math.ceil(math.sqrt(len(vector)))
    stream = Cipher(algorithms.AES(bytes.fromhex(challenge)), modes.CTR(bytes(16))).encryptor()
    ranks = np.frombuffer(stream.update(bytes(2 * 2 * side * 128)), "<u2")
    normals = np.float32([NormalDist().inv_cdf((int(rank) + 0.5) / 65536) for rank in ranks])
    g, h = normals.astype(float).reshape(2, side, 128)
    return np.einsum("ik,ij,jk->k", g, np.pad(vector, (0, side**2 - len(vector))).reshape(side, side), h)


def unexplained_upper(receipt_text, model_file, first_file):
    """Raises unless the proof is verified."""
    receipt = json.loads(receipt_text)
    claim, claim_digest = opened(receipt["claim"], "claim", lambda it: it["server_key"])
    statement, challenge = opened(receipt["proof"]["statement"], "statement", lambda _: claim["server_key"])
    assert challenge == claim["statement_sha256"] and claim["client_key"] in statement["leavers"]
    assert statement["model"] == claim["model_after"] == hashlib.sha256(model_file).hexdigest()
    assert statement["first"] == hashlib.sha256(first_file).hexdigest()
    keys = [each["key"] for each in statement["contributions"]]
    answers = [
        opened(each, "attestation", lambda it: it["key"])[0] for each in receipt["proof"]["attestations"]
    ]
    assert (
        sorted(each["key"] for each in answers)
        == sorted(set(keys) - set(statement["leavers"]))
        == sorted(keys)
    )
    assert all((each["challenge"], each["answer"]) == (challenge, "attested") for each in answers)

    model, first = (vector_in(file, statement["tensors"]).astype(float) for file in (model_file, first_file))
    movement = model - statement["first_factor"] * first
    residual = sketch(movement, challenge) - np.sum([each["sketch"] for each in answers], axis=0)
    rms, tolerance = np.sqrt(np.mean(residual**2)), sum(each["tolerance"] for each in answers)
    rounding = 4 * 2**-24 * math.sqrt(statement["rounds"]) * (np.linalg.norm(model) + np.linalg.norm(first))
    assert rms <= rounding + tolerance

    size = median(each["norm"] for each in answers)
    if receipt["verdict"]:
        judgement, _ = opened(receipt["verdict"], "verdict", lambda _: claim["client_key"])
        assert judgement["claim_sha256"] == claim_digest
        size = judgement["contribution_norm"]
    bound = (6 * rms + tolerance) / min(size, np.linalg.norm(movement))
    assert bound <= 0.05
    return bound
