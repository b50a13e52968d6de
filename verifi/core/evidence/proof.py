"""A model's proof: the links of its chain, and the attestations of the last one.

Whoever attests a link has checked its parent in this way. So if the signers are honest, those of the last
link answer for all the others.
"""

import functools
import re
from collections.abc import Set
from typing import Literal, NamedTuple

from pydantic import Field

from ..errors import UsageError
from ..record import Digest, Record
from .chain import MOST_MEMBERS, Link, Signature, Tally, opened
from .signing import SigningKey, is_signed, parsed, require
from .sketch import PRIME

PROOF_FILE, PROOF_FORMAT = "model.proof.json", 2
MOST_LINKS = 1_000_000

Role = Literal["member", "witness"]


class Attestation(NamedTuple):
    """Holds a signer's sketch: a member's of its term, and a witness's of the total."""

    sketch: Digest
    signature: Signature


class Proof(Record):
    """Carries a chain, or the part of it that follows a link which the receiver has."""

    format: Literal[2] = 2
    root: str
    after: Digest | None = Field(None, exclude_if=lambda link: link is None)
    links: tuple[str, ...] = Field((), max_length=MOST_LINKS)
    attestations: tuple[Attestation, ...] = Field((), max_length=2 * MOST_MEMBERS)
    """Of the last link's members and then of its witnesses, in its order."""

    def file_content(self) -> bytes:
        return self.model_dump_json(indent=1).encode()


def parse_proof(text: str) -> Proof:
    if (found := re.match(r'\s*\{\s*"format":\s*(\d{1,9})\s*,', text)) and int(found[1]) > PROOF_FORMAT:
        raise UsageError(
            f"The proof has format {found[1]}, and this release reads {PROOF_FORMAT}.", "Upgrade VeriFi."
        )
    return parsed(Proof, text.encode(errors="replace"), "proof", strict=True)


def attestation_of(key: SigningKey, role: Role, link: str, sketch: int) -> Attestation:
    return Attestation(text := f"{sketch:064x}", key.sign(_message(role, link, text)))


def is_attested(key: str, role: Role, link: str, attestation: Attestation) -> bool:
    return is_signed(key, _message(role, link, attestation.sketch), attestation.signature)


def adds_up(link: Link, attestations: tuple[Attestation, ...]) -> bool:
    """Whether the total that each witness was given is the weighted sum of the members' terms."""
    sketches = [int(each.sketch, 16) for each in attestations]
    total = sum(entry.weight * each for entry, each in zip(link.members, sketches, strict=False))
    return all(each == total % PRIME for each in sketches[len(link.members) :])


@functools.lru_cache(maxsize=2)  # The members in one process all check the same.
def check_attestations(text: str, attestations: tuple[Attestation, ...]) -> None:
    digest, link = opened(Link, text)
    signers: list[tuple[str, str, Role]] = [(each.name, each.key, "member") for each in link.members]
    signers += [(each.name, each.key, "witness") for each in link.witnesses]
    where = f"the link of round {link.round}"
    require(len(attestations) == len(signers), f"Not everyone whom {where} names has attested it.")
    for (name, key, role), attestation in zip(signers, attestations, strict=True):
        require(is_attested(key, role, digest, attestation), f"{name} has not attested {where}.")
    require(adds_up(link, attestations), f"The total of {where} is not the sum of its members' updates.")


def follow(tally: Tally, links: tuple[str, ...], proof: Proof, followed: Set[str] | None) -> None:
    """Move the tally along these last links of a proof. It may end unproven, or with no witness yet."""
    for text in links:
        tally.add(text, followed)
    if links and not tally.unproven:
        check_attestations(links[-1], proof.attestations)


def _message(role: Role, link: str, sketch: str) -> bytes:
    return f"verifi {role}\0{link}\0{sketch}".encode()
