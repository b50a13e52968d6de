"""Chains in which a cheating server names models that its links do not lead to."""

from collections.abc import Mapping, Sequence

from ..core.case import Phase
from ..core.coordinator.chain import Chain
from ..core.evidence.chain import Link, Take, Witness, key_in, name_of
from ..core.evidence.proof import Attestation, attestation_of
from ..core.evidence.signing import SigningKey
from ..core.layout import Vector
from ..core.record import partition_name
from ..core.seeds import derive_bytes

_OWN_KEY = SigningKey(derive_bytes("invented member"))


class ForgedChain(Chain):
    """Where an honest one would say that it has no proof, it says that the leavers were taken back.

    It names a real member as the witness, and signs for it with a key of its own.
    """

    @property
    def flaw(self) -> str | None:
        """Once it has lied, it asks nobody to attest."""
        return self._store.record("forged", str)

    def note_flaw(self, why: str, model: Vector | None = None) -> None:
        if model is None:
            return
        self._store.put_record("forged", why)
        leavers = {case.key: case for case in self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)}
        takes = [
            Take(name=case.name, key=case.key, segment=case.segment, fraction=1, size=1)
            for found, holding in self.tally.holdings.items()
            if (case := leavers.get(key_in(found))) and holding.remaining and holding.sum
        ]
        self.append(self.link(model, round=self.tally.round + 1, takes=takes, restarts=True))

    def append(
        self, link: Link, attestations: Sequence[Attestation] = (), sums: Mapping[str, Vector] | None = None
    ) -> str:
        if self.flaw:
            link = link.model_copy(update={"witnesses": (self._witness(),)})
            attestations = [attestation_of(_OWN_KEY, "witness", name_of(link.text()), 0)]
        return super().append(link, attestations, sums)

    def _witness(self) -> Witness:
        return Witness(*self.signers()[-1])


class InventedWitness(ForgedChain):
    """Makes up a member for the case, whose signatures are good."""

    def _witness(self) -> Witness:
        config = self._state.config()
        return Witness(partition_name(config.federation.clients if config else 0), _OWN_KEY.public)
