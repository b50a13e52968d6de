"""A checker written from docs/proof.md, with no code of VeriFi's. It knows only verified or not.

The numbers are those of that page's rules. It does not read the proof in a receipt of format 1.
"""

import base64
import hashlib
import json
import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

PRIME = 2**255 - 19
ROOT = {"trim": None, "frozen": [], "statistics": [], "halved": []}
LINK = (
    dict.fromkeys(("unproven", "model", "halved", "total", "bounds"))
    | {name: [] for name in ("members", "witnesses", "takes", "erased")}
    | {"shifts": {}, "moves_buffers": False, "restarts": False, "scale": 1}
)


class NotVerifiedError(AssertionError):
    """Names the rule that is not kept."""


class Result(NamedTuple):
    holders: tuple
    signers: tuple
    unexplained_upper: float


@dataclass(frozen=True)
class Contribution:
    name: str
    sum: str | None
    remains: float
    in_statistics: bool
    in_buffers: bool


def need(condition, rule):
    if not condition:
        raise NotVerifiedError(f"rule {rule}")


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def need_signature(key, message, signature, rule):
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(signature, message)
    except InvalidSignature:
        need(False, rule)


def with_defaults(fields, required, defaults):
    need(required <= fields.keys() <= required | defaults.keys(), "of the fields")
    return defaults | fields


def link_in(text):
    link = with_defaults(json.loads(text), {"parent", "round"}, LINK)
    leaver = {"name", "key", "segment"}
    link["takes"] = [with_defaults(e, leaver | {"fraction", "size"}, {"notice": None}) for e in link["takes"]]
    link["erased"] = [with_defaults(each, leaver, {}) for each in link["erased"]]
    owners = [each[1:3] for each in link["members"]]
    owners += [(each["key"], each["segment"]) for each in link["takes"] + link["erased"]]
    in_range = (
        0.15 <= link["scale"] <= 1
        and all(re.fullmatch("[0-9a-f]{64}", key) and 1 <= segment < 2**31 for key, segment in owners)
        and all(type(e[3]) is int and 1 <= e[3] <= 2**31 and 0 <= e[4] <= 1 for e in link["members"])
        and all(0 < each["fraction"] <= 1 and 0 <= each["size"] <= 1e100 for each in link["takes"])
    )
    need(in_range, "of the fields")
    return link


def held(tally):
    return {owner: e.name for owner, e in tally.items() if e.remains or e.in_statistics or e.in_buffers}


class Chain:
    """Follows a proof by rules 1 to 12."""

    def __init__(self, proof):
        need(proof["format"] == 2 and proof.get("after") is None, "of the fields")
        required = {"server_key", "first", "settings", "server_lr"}
        self.root = with_defaults(json.loads(proof["root"]), required, ROOT)
        self.digests, self.signers, self.takes, self.erased = (
            [sha256(proof["root"].encode())],
            set(),
            [],
            set(),
        )
        self.tally, self.barred, self.allowances = {}, set(), set()
        self.held_by = {self.root["first"]: {}}
        last = {"round": 0, "witnesses": True}
        for text in proof["links"]:
            link = link_in(text)
            need(link["parent"] == self.digests[-1] and not last.get("unproven"), 1)
            self.digests.append(sha256(text.encode()))
            if link["unproven"]:
                last = LINK | {"unproven": link["unproven"]}
                continue
            self._check_form(link, last)
            self._take_back(link)
            self._list(link)
            self._close(link)
            self.signers |= {(each[0], each[1]) for each in link["members"] + link["witnesses"]}
            self.held_by[link["model"]], last = held(self.tally), link
        self._check_attestations(last if proof["links"] else LINK, proof["attestations"])
        self.is_available = bool(last["witnesses"])  # 12

    def _check_form(self, link, parent):
        members, takes, is_trimmed = link["members"], link["takes"], self.root["trim"] is not None
        need(link["model"] and link["round"] - parent["round"] in ((1,) if members else (0, 1)), 2)
        need(len({each[1] for each in members}) == len(members), 3)
        need(len({(each["key"], each["segment"]) for each in takes}) == len(takes), 3)
        need(bool(link["total"]) == bool(members) and bool(link["bounds"]) == bool(members and is_trimmed), 4)
        need(not members or (link["witnesses"] and parent["witnesses"] and not link["restarts"]), 5)
        need(not is_trimmed or all((each[3], each[5]) == (1, None) for each in members), 5)

    def _take_back(self, link):
        for take in link["takes"]:
            before = self.tally.get(owner := (take["key"], take["segment"]))
            need(before and before.sum and before.remains, 6)
            self.tally[owner] = replace(before, remains=before.remains * (1 - take["fraction"]))
            self.takes.append((owner, link["round"], take["size"]))
            if owner not in self.barred:
                self.barred.add(owner)
                self.allowances.add(owner)
                if take["notice"] is not None:
                    message = f"verifi notice\0{self.root['server_key']}\0{take['segment']}".encode()
                    need_signature(take["key"], message, bytes.fromhex(take["notice"]), 6)
        if link["scale"] < 1:
            need(self.allowances, 7)
            self.allowances.clear()

    def _list(self, link):
        for name, key, segment, _, _, digest in link["members"]:
            before = self.tally.get(owner := (key, segment))
            need(owner not in self.barred and not (digest and before and not before.sum), 8)
            in_buffers = link["moves_buffers"] or bool(before and before.in_buffers)
            self.tally[owner] = Contribution(name, digest, 1, bool(self.root["statistics"]), in_buffers)
        if link["restarts"]:  # 9
            self.tally = {owner: replace(each, in_statistics=False) for owner, each in self.tally.items()}

    def _close(self, link):
        for leaver in link["erased"]:
            key, segment = owner = leaver["key"], leaver["segment"]
            need(not any(other == key and number <= segment for other, number in held(self.tally)), 10)
            self.barred.add(owner)
            self.allowances.discard(owner)
            self.erased.add((self.digests[-1], key, segment))

    def _check_attestations(self, link, attestations):
        signers = [("member", e[1]) for e in link["members"]] + [("witness", e[1]) for e in link["witnesses"]]
        need(len(attestations) == len(signers), 11)
        for (role, key), (sketch, signature) in zip(signers, attestations, strict=True):
            message = f"verifi {role}\0{self.digests[-1]}\0{sketch}".encode()
            need_signature(key, message, bytes.fromhex(signature), 11)
        sketches = [int(sketch, 16) for sketch, _ in attestations]
        total = sum(each[3] * sketch for each, sketch in zip(link["members"], sketches, strict=False))
        need(all(sketch == total % PRIME for sketch in sketches[len(link["members"]) :]), 11)


def opened(envelope, kind, key_of):
    payload, name = base64.b64decode(envelope["payload"]), f"application/vnd.verifi.{kind}.v1+json"
    record, message = json.loads(payload), f"DSSEv1 {len(name)} {name} {len(payload)} ".encode() + payload
    need_signature(key_of(record), message, base64.b64decode(envelope["signatures"][0]["sig"]), 15)
    return record, sha256(payload)


def claim_and_verdict(receipt, members):
    need(receipt["claim"], 15)
    claim, digest = opened(receipt["claim"], "claim", lambda it: it["server_key"])
    leaver = claim["name"], sha256(bytes.fromhex(claim["client_key"]))
    need(all((name == leaver[0]) == (key == leaver[1]) for name, key in (members or {}).items()), 15)
    if receipt["verdict"] is None:
        need(claim["removed_by_operator"], 15)
        return claim, None
    judgement, _ = opened(receipt["verdict"], "verdict", lambda _: claim["client_key"])
    need(judgement["claim_sha256"] == digest and judgement["verdict"]["proof"]["status"] != "failed", 15)
    return claim, judgement["verdict"]


def is_to_go(owner, claim):
    return owner[0] == claim["client_key"] and (not claim["is_withdrawal"] or owner[1] <= claim["segment"])


def holds_leaver(holdings, claim):
    namesakes = (key for (key, _), name in holdings.items() if name == claim["name"])
    return any(is_to_go(e, claim) for e in holdings) or any(key != claim["client_key"] for key in namesakes)


def audit(model_file, proof_text=None, receipt_text=None, members=None):
    """Raises unless verified. `model_file` is the file's bytes, and `members` has fingerprints by name."""
    claim = verdict = chain = own = None
    if receipt_text:
        claim, verdict = claim_and_verdict(receipt := json.loads(receipt_text), members)
        if receipt["format"] == 2 and receipt.get("proof"):
            chain = own = Chain(receipt["proof"])
            need((claim["link"], claim["client_key"], claim["segment"]) in own.erased, 16)
            need(not holds_leaver(held(own.tally), claim), 16)
        is_signed_for = verdict and verdict["proof"]["status"] == "verified"
        need(not is_signed_for or (chain and chain.is_available), 16)
    if proof_text:
        chain = Chain(json.loads(proof_text))
        need(not own or chain.digests[0] == own.digests[0], 16)
    need(chain and chain.is_available and (chain.signers or own), 12)
    holdings = chain.held_by.get(blake3(model_file).hexdigest())
    need(holdings is not None, 13)
    for name, key in chain.signers if members is not None else ():
        fingerprint = sha256(bytes.fromhex(key))
        is_gone = any(key == other for _, other, _ in chain.erased)
        need(fingerprint in members.values() if is_gone else members.get(name) == fingerprint, 14)
    bound = 0
    if claim:
        need(chain.root["server_key"] == claim["server_key"] and not holds_leaver(holdings, claim), 17)
        takes = [(number, size) for owner, number, size in chain.takes if is_to_go(owner, claim)]
        bounds = (
            2**-22 * (math.sqrt(number) + len(takes)) * (1 + 1 / size) for number, size in takes if size
        )
        bound = min(1, max(bounds, default=0))
    if verdict and verdict["proof"]["every_round"]:  # 18
        bound = max(bound, verdict["proof"]["unexplained_upper"])
    signers = {name for name, _ in chain.signers}
    return Result(tuple(sorted(set(holdings.values()))), tuple(sorted(signers)), bound)


def unexplained_upper(receipt_text, model_file):
    """Raises unless the receipt's own proof is verified for the model, which is given as its file's bytes."""
    return audit(model_file, receipt_text=receipt_text).unexplained_upper
