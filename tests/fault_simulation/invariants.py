"""What must hold whatever goes wrong. Each check reads the true state, and no verdict or claim is trusted."""

import numpy as np

from verifi.core.audit import ModelFile, audit
from verifi.core.lifecycle import Phase
from verifi.core.prover import progress_of, proof_of
from verifi.core.receipt import Receipt, open_claim, verify_receipt

from .members import LANDMARK, NAMES, ROUNDS, WEIGHTS, buffer_of, holds, updates_in

NOTICE_KEPT = "an acknowledged notice is never lost"
REQUEST_ENDS = "every request ends"
ERASED_IS_TRUE = "erased is never given while the model holds the leaver"
HONEST_IS_CLEARED = "an honest server removes the leaver, and is never found to retain it"
NOTHING_STAYS = "nothing of a leaver stays stored but what the claim lists"
PROOF_HOLDS = "an honest server's proof never fails"
PROOF_IS_TRUE = "a proof is never verified while the weights hold the leaver"
PROOF_ENDS = "a proof ends pending only for want of a member that was erased or has lost its records"

KEYS_BY_WORDS = {"The global steps": "methods/cgs/step/", "the anchor": "methods/s2u/anchor"}


class Violation(AssertionError):
    def __init__(self, invariant, detail):
        super().__init__(f"{invariant}: {detail}")
        self.invariant = invariant


def require(condition, invariant, detail):
    if not condition:
        raise Violation(invariant, detail)


class Invariants:
    def __init__(self, server, clients, config):
        self._server, self._clients, self._config = server, clients, config
        self._acknowledged, self._out_of_training = set(), set()
        self._signed_models = {}
        self._most_held = {name: np.zeros(ROUNDS) for name in NAMES}
        self._judged = {}
        self.restored = set()

    def acknowledged(self, name):
        self._acknowledged.add(name)

    def before_round(self):
        """A notice that comes once the cohort has been sampled is too late for that round."""
        self._out_of_training = set(self._acknowledged)

    def on_task(self, name, task):
        is_ordinary = task.kind in ("train", "calibrate")
        require(not (is_ordinary and name in self._out_of_training), NOTICE_KEPT, f"{name} is asked to train")

    def check(self):
        """Between any two actions, and after any crash."""
        cases = {case.name: case for case in self._server.cases(settled_too=True)}
        for name in self._acknowledged:
            is_out = name in cases and name not in self._server.current_members()
            require(is_out, NOTICE_KEPT, f"the server takes {name} for a member")
        published = self._server.store.vector("published")
        for name in self._clients:
            np.maximum(self._most_held[name], updates_in(published, name), out=self._most_held[name])
        for name, case in cases.items():
            if case.phase == Phase.LEFT and name not in self._signed_models:
                require(case.claim, REQUEST_ENDS, f"the case of {name} is closed, and has no claim")
                self._signed_models[name] = published
                digest = self._server.layout().digest(published)
                require(
                    open_claim(case.claim).model_after == digest, ERASED_IS_TRUE, "a claim names an old model"
                )
                self._check_storage(case)
            if (receipt := self._clients[name].receipt()) != self._judged.get(name):
                self._judged[name] = receipt
                self._check_verdict(case, verify_receipt(receipt).judgement.verdict)

    def check_at_end(self, *, is_faultless):
        """Later rounds and other cases bring no leaver back."""
        self.check()
        for case in self._server.cases(settled_too=True):
            if is_faultless and (findings := self._clients[case.name].findings()):
                reason = findings.verdict.reason
                require("arrived" not in reason and "signed" not in reason, HONEST_IS_CLEARED, reason)
            self._check_last_proof(case, is_faultless)
            if self._removes_exactly(case):
                is_gone = not holds(self._server.store.vector("published"), case.name)
                require(is_gone, HONEST_IS_CLEARED, f"{case.method} left {case.name} in the last model")
                self._check_storage(case)

    def _check_last_proof(self, case, is_faultless):
        """The server's receipt, as an auditor finds it, and whether the leaver has got all of it."""
        layout, proof = self._server.layout(), proof_of(self._server, case)
        models = self._signed_models[case.name], self._server.store.vector("first")
        receipt = Receipt(claim=case.claim, verdict=case.verdict, proof=proof)
        result = audit(receipt, *(ModelFile.of(each, layout) for each in models), None)
        self._check_proof(case, result)
        require(
            not (proof and progress_of(self._server, case).awaited), PROOF_ENDS, f"{case.name} still waits"
        )
        gone = {each.name for each in self._server.cases(settled_too=True)}
        require(set(result.missing) <= gone | self.restored, PROOF_ENDS, result.reason)
        if case.settled and case.verdict and self._clients[case.name].awaits_proof():
            require(
                self._clients[case.name].receipt().proof == proof, PROOF_ENDS, f"{case.name} has an old one"
            )
        is_alone = len(gone) == 1 and case.ending == "unlearned" and self._removes_exactly(case)
        if is_faultless and is_alone and self._config.federation.aggregation == "fedavg":
            require(
                result.status == "verified" or (proof and not proof.attestations), PROOF_HOLDS, result.reason
            )

    def _check_proof(self, case, proof):
        require(proof.status != "failed", PROOF_HOLDS, f"{case.name}: {proof.reason}")
        if proof.status == "verified":
            left = np.abs(updates_in(self._signed_models[case.name], case.name)).max()
            require(left < 1e-4, PROOF_IS_TRUE, f"{case.method} left {left} of {case.name}")

    def _removes_exactly(self, case):
        """The other methods only make the leaver fade, or are given less than they need."""
        exact = {"rt", *([] if self._config.unlearning.rounds_back else ["rtb"])}
        exact |= {"unwind"} if self._config.federation.aggregation == "fedavg" else set()
        return case.ending == "nothing-to-unlearn" or (case.ending == "unlearned" and case.method in exact)

    def _check_verdict(self, case, verdict):
        name = case.name
        self._check_proof(case, verdict.proof)
        if self._removes_exactly(case):
            require(verdict.verdict != "retained", HONEST_IS_CLEARED, f"{name}: {verdict.reason}")
        if verdict.verdict != "erased":
            return
        require(name in self._signed_models, ERASED_IS_TRUE, f"the case of {name} is still open")
        model = self._signed_models[name]
        require(abs(buffer_of(model, name)) < 1e-4, ERASED_IS_TRUE, f"a buffer holds {name}")
        if self._removes_exactly(case):
            require(not holds(model, name), ERASED_IS_TRUE, f"{case.method} left some of {name}")
            return
        # A verdict states the most that may be left. The marking rounds must not hide more than that.
        for rounds in (slice(case.notice_round + 1), slice(ROUNDS)):
            left = updates_in(model, name)[rounds].sum() / self._most_held[name][rounds].sum()
            detail = f"{case.method} left {left:.0%} of {name}: {verdict.tracer}"
            require(left <= verdict.tracer.retained_upper, ERASED_IS_TRUE, detail)

    def _check_storage(self, case):
        name, disk = case.name, getattr(self._server, "disk", None)
        require(not self._server.first_sampled(name), NOTHING_STAYS, f"the rounds of {name}")
        if disk is None:
            return
        for key, value in disk["records"].items():
            is_named = key.startswith("methods/") and name in f"{key} {value}"
            require(not is_named, NOTHING_STAYS, f"{key} names {name}")
        stated = " ".join(open_claim(case.claim).still_stored)
        listed = tuple(key for words, key in KEYS_BY_WORDS.items() if words in stated)
        for key, arrays in disk["arrays"].items():
            require(name not in f"{key} {list(arrays)}", NOTHING_STAYS, f"{key} names {name}")
            for vector in (each for each in arrays.values() if each.size >= WEIGHTS and holds(each, name)):
                is_model = vector[WEIGHTS - 1] > LANDMARK / 2
                if self._removes_exactly(case) and key in ("server/model", "server/published"):
                    continue  # That is for the other invariants.
                may_stay = key.startswith(listed) or (is_model and not self._removes_exactly(case))
                require(may_stay, NOTHING_STAYS, f"{key} holds {name} after {case.method}")
