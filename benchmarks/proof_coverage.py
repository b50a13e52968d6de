"""Builds 500 models that keep a known share of one member, has the others attest, and audits each."""

import itertools
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import numpy as np
from common import arguments, print_table

from verifi import Claim, load_config
from verifi.client.state import ClientState
from verifi.core.coordinator.ledger import Bookkeeper, Needs
from verifi.core.evidence.audit import ModelFile, check_proof
from verifi.core.evidence.chain import History, digest_of
from verifi.core.evidence.proof import (
    MISSING_TYPE,
    STATEMENT_TYPE,
    ListedSum,
    Missing,
    Proof,
    Statement,
    challenge_of,
)
from verifi.core.evidence.verdict import ProofResult
from verifi.core.member.attestor import Attestor
from verifi.core.messages import Attest
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.server.state import ServerState

SHARES = np.geomspace(0.001, 1, 25)
ROUNDS = 35


class PartialUnlearner:
    """Acts as a server that subtracts only part of a contribution, and is otherwise truthful."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._state = state = stack.enter_context(ServerState(folder))
        config, layout = state.config(), state.layout()
        assert config and layout
        self._layout, books = layout, Bookkeeper(state, config, layout, Needs(True, True))
        head, ledger, links = books.head(), books.ledger, books.links()
        assert head and ledger
        self._head = head.digest
        self._history = History(
            links=tuple(links), updates={n: books.updates_at(n) for n in range(len(links))}
        )
        self.sums = {name: ledger.contribution(name) for name in ledger.names()}
        self._attestors, self._listed = {}, {}
        for name, total in self.sums.items():
            client = stack.enter_context(ClientState(folder / "clients" / name))
            federation = client.federation()
            assert federation
            self._attestors[name] = Attestor(client)
            self._listed[name] = ListedSum(
                name=name, key=client.signing_key().public, digest=digest_of(total)
            )

    def audit(self, leaver: str, share: float) -> ProofResult:
        key, layout, others = self._state.signing_key(), self._layout, self.sums.keys() - {leaver}
        first = ModelFile.of(self._state.store.vector("first"), layout)
        model = ModelFile.of(
            self._state.store.vector("model") - np.float32(1 - share) * self.sums[leaver], layout
        )
        statement = Statement(
            leavers=(self._listed[leaver].key,),
            chain=self._head,
            rounds=ROUNDS,
            first=first.digest,
            first_factor=1,
            model=model.digest,
            tensors=layout.weight_names,
            contributions=tuple(self._listed[name] for name in sorted(others)),
        )
        task = Attest(statement=key.seal(statement, STATEMENT_TYPE), history=self._history)
        challenge = challenge_of(task.statement)
        proof = Proof(
            statement=task.statement,
            attestations=tuple(self._attestors[name].attest(task, self.sums[name]) for name in others),
            missing=key.seal(Missing(challenge=challenge, names=()), MISSING_TYPE),
        )
        named = {"name": leaver, "client_key": self._listed[leaver].key, "server_key": key.public}
        claim = Claim.model_construct(None, **named, model_after=model.digest, statement_sha256=challenge)  # type: ignore[arg-type]
        size = self._attestors[leaver].contribution_norm(statement, self._history)
        return check_proof(claim, proof, model, first, None, size)


def main() -> None:
    given = arguments(__doc__).parse_args()
    options = SimulationOptions(writes_report=False, pause_after=ROUNDS)
    run_simulation(load_config("demo", given.set), given.out, Scenario(marker="none"), options, given.workers)
    with ExitStack() as stack:
        server = PartialUnlearner(given.out, stack)
        results = [
            (share, server.audit(name, share)) for name, share in itertools.product(server.sums, SHARES)
        ]
    ratios = [(result.unexplained_upper or 0) / share for share, result in results]
    figures = (f"{each:.1f}" for each in (min(ratios), median(ratios), max(ratios)))
    row = (
        len(ratios),
        sum(each >= 1 for each in ratios),
        *figures,
        dict(Counter(r.status for _, r in results)),
    )
    print_table(["models", "covered", "least bound / share", "median", "largest", "proofs"], [row])


if __name__ == "__main__":
    main()
