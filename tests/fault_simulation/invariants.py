"""What must hold whatever goes wrong. Each check reads the true state, and no verdict or claim is trusted."""

from collections import defaultdict

import numpy as np

from verifi.core.case import by_attempt
from verifi.core.coordinator.chain import proof_at, published_head
from verifi.core.coordinator.prover import proof_of
from verifi.core.coordinator.stalls import is_stalled
from verifi.core.evidence.audit import ModelFile, audit
from verifi.core.evidence.receipt import Receipt, open_claim, verify_receipt
from verifi.core.lifecycle import Phase

from .members import LANDMARK, ROUNDS, WEIGHTS, buffer_of, holds, updates_in

NOTICE_KEPT = "an acknowledged notice is never lost"
REQUEST_ENDS = "every request ends"
ERASED_IS_TRUE = "neither erased nor unproven is given while the model holds the leaver"
HONEST_IS_CLEARED = "an honest server removes the leaver, and is never found to retain it"
NOTHING_STAYS = "nothing of a leaver stays stored but what the claim lists"
PROOF_HOLDS = "an honest server's proof never fails"
PROOF_IS_TRUE = "a proof is never verified while the weights hold the leaver"
PROOF_ENDS = "where nothing is inexact, the last model has a verified proof that passes every receipt"
NEVER_REFUSED = "no member refuses an honest server"

NEVER_ATTESTED = "a member never attests a segment that it has withdrawn"
CATCHES_UP = "a member that has withdrawn is taken back, and trained"

RETRAINS = "whoever asks for a retraining gets one, in a second attempt at the latest"
REPAIR_ENDS = "a server rests with an unrepaired model only if it says what it lacks"
ATTEMPT_KEPT = "an attempt's claim and verdict are never lost or changed, on either side"

PASSED = ("erased", "unproven")
KEYS_BY_WORDS = {
    "The global steps": "methods/cgs/step/",
    "the anchor": "methods/s2u/anchor",
    "until a member has witnessed": "server/chain/owed/",
}


class Violation(AssertionError):
    def __init__(self, invariant, detail):
        super().__init__(f"{invariant}: {detail}")
        self.invariant = invariant


def require(condition, invariant, detail):
    if not condition:
        raise Violation(invariant, detail)


def _id(case):
    return case.id, len(case.attempts)


class Invariants:
    def __init__(self, server, clients, config):
        self._server, self._clients, self._config = server, clients, config
        self._acknowledged, self._out_of_training = set(), set()
        self._signed_models = {}
        self._most_held = defaultdict(lambda: np.zeros(ROUNDS))
        self._judged = {}
        self._kept = {}
        self.restored, self.gave_up, self.asked_to_retrain, self.owed_retraining = set(), set(), set(), set()

    def acknowledged(self, name, segment):
        self._acknowledged.add((name, segment))

    def before_round(self):
        """A notice that comes once the cohort has been sampled is too late for that round."""
        self._out_of_training = set(self._acknowledged)

    def on_task(self, name, task):
        is_out = (name, self._booked_segment(name)) in self._out_of_training
        require(
            not (is_out and task.kind in ("train", "calibrate")), NOTICE_KEPT, f"{name} is asked to train"
        )

    def on_attested(self, name):
        client = self._clients[name]
        for segment in range(1, client.segment()):
            require(not holds(client.term_values(), name, segment), NEVER_ATTESTED, f"{name}: {segment}")

    def on_refusal(self, name, task, error):
        """Of a task that is still awaited. A leaver that has given up is past the phases of its case."""
        require("belongs to the phase" in error.cause, NEVER_REFUSED, f"{name}, {task.kind}: {error}")

    def check(self):
        """Between any two actions, and after any crash."""
        cases = self._attempts()
        for name, segment in self._acknowledged:
            is_out = name not in self._server.current_members() or self._booked_segment(name) > segment
            has_case = any(case.name == name for case in cases)
            require(has_case and is_out, NOTICE_KEPT, f"the server takes {name} for a member")
        published = self._server.store.vector("published")
        for name, client in self._clients.items():
            for segment in range(1, client.segment() + 1):
                held = self._most_held[name, segment]
                np.maximum(held, updates_in(published, name, segment), out=held)
        for case in cases:
            if case.phase == Phase.LEFT and _id(case) not in self._signed_models:
                require(
                    case.attempt.claim, REQUEST_ENDS, f"the case of {case.name} is closed, and has no claim"
                )
                self._signed_models[_id(case)] = published
                digest = self._server.layout().digest(published)
                require(
                    open_claim(case.attempt.claim).model_after == digest,
                    ERASED_IS_TRUE,
                    "a claim names an old model",
                )
                self._check_names(case)
                self._check_storage(case)
            receipt = self._receipt_of(case)
            signed = {"claim": case.attempt.claim, "verdict": case.attempt.verdict, "receipt": receipt}
            for what, now in signed.items():
                before = self._kept.get((_id(case), what))
                require(before in (None, now), ATTEMPT_KEPT, f"the {what} of {case.name}")
                self._kept[_id(case), what] = now
            if receipt != self._judged.get(_id(case)):
                self._judged[_id(case)] = receipt
                self._check_verdict(case, verify_receipt(receipt).judgement.verdict)

    def check_at_end(self, *, is_faultless):
        """Later rounds and other cases bring no leaver back, and no segment."""
        self.check()
        self._check_last_model()
        is_at_rest = (
            not self._server.repair() or is_stalled(self._server) or not self._server.current_members()
        )
        require(is_at_rest, REPAIR_ENDS, self._server.repair())
        for case in self._server.cases(settled_too=True):
            self._check_retrained(case)
        for case in self._attempts():
            # A leaver that the operator's order found switched off has seen only the last model.
            if (
                is_faultless
                and (receipt := self._receipt_of(case))
                and case.attempt.demanded_by != "operator"
            ):
                reason = verify_receipt(receipt).judgement.verdict.reason
                require("arrived" not in reason and "signed" not in reason, HONEST_IS_CLEARED, reason)
            self._check_last_proof(case, is_faultless)
            if self._removes_exactly(case):
                is_gone = not self._holds(self._server.store.vector("published"), case)
                require(
                    is_gone, HONEST_IS_CLEARED, f"{case.attempt.method} left {case.name} in the last model"
                )
                self._check_storage(case)
                if not case.is_withdrawal:
                    self._check_names(case)
            if case.is_withdrawal and case.id == self._history_of(case, later_too=True)[-1].id:
                is_owed = case.attempt.ending == "unlearned" and case.name in self._server.current_members()
                has_ended = any(f"added for {case.name}" in text for text in self._server.warnings())
                is_trained = self._server.contributed_rounds(case.name, rewound_too=True)
                require(not is_owed or is_trained or has_ended, CATCHES_UP, case.name)

    def _attempts(self):
        return by_attempt(self._server.cases(settled_too=True))

    def _check_retrained(self, case):
        """With `_removes_exactly`, that also has the last model checked."""
        name, receipt = case.name, self._receipt_of(case)
        is_asked = name in self.asked_to_retrain and receipt and name not in self.gave_up and case.settled
        if not case.is_withdrawal and (is_asked or name in self.owed_retraining):
            is_needless = case.attempt.ending == "nothing-to-unlearn" and not case.is_reopened
            require(open_claim(case.attempt.claim).is_retraining or is_needless, RETRAINS, name)
        require(len(case.attempts) <= 2, RETRAINS, name)
        has_judged = case.settled and receipt and not case.is_withdrawal and name not in self.gave_up
        for each in case.by_attempt() if has_judged else ():
            require(each.attempt.verdict == self._receipt_of(each).verdict, ATTEMPT_KEPT, f"{name} sent none")

    def _booked_segment(self, name):
        return self._server.segment_of(self._server.member(name))

    def _history_of(self, case, *, later_too=False):
        """The member's cases up to this one."""
        cases = (each for each in self._server.cases(settled_too=True) if each.name == case.name)
        return [case if each.id == case.id else each for each in cases if later_too or each.id <= case.id]

    def _holds(self, vector, case):
        """A case has several segments if the server never heard of a withdrawal that was given up."""
        first = 1 + max((each.segment for each in self._history_of(case)[:-1]), default=0)
        return any(holds(vector, case.name, segment) for segment in range(first, case.segment + 1))

    def _state_of(self, case):
        state = self._clients[case.name].segments()[case.segment - 1]
        if state.attempt() == len(case.attempts):
            return state
        return state.first_attempt()

    def _receipt_of(self, case):
        """A member that was removed may have one of its own, for a withdrawal that it gave up."""
        state = None if case.removed_by_operator else self._state_of(case)
        return state and state.receipt()

    def _check_last_model(self):
        """The proof says whose updates the published model holds, and that is the truth."""
        server, published = self._server, self._server.published()
        model, proof = ModelFile.of(published, server.layout()), proof_at(server, published_head(server))
        result, cases = audit(None, model, proof=proof), self._attempts()
        require(result.status != "failed", PROOF_HOLDS, result.reason)
        if all(map(self._removes_exactly, cases)) and server.current_members():
            require(result.status == "verified", PROOF_ENDS, result.reason)
        for name, client in self._clients.items() if result.status == "verified" else ():
            is_held = any(holds(published, name, segment) for segment in range(1, client.segment() + 1))
            require(name in result.members or not is_held, PROOF_IS_TRUE, f"it holds {name} too")
        for case in (each for each in cases if each.attempt.link and result.status == "verified"):
            receipt = Receipt(claim=case.attempt.claim, verdict=None, proof=proof_of(server, case))
            found = audit(receipt, model, proof=proof)
            require(found.status != "failed", PROOF_ENDS, f"{case.name}: {found.reason}")

    def _check_last_proof(self, case, is_faultless):
        """The server's receipt, as an auditor finds it."""
        attempt, model = case.attempt, ModelFile.of(self._signed_models[_id(case)], self._server.layout())
        receipt = Receipt(claim=attempt.claim, verdict=attempt.verdict, proof=proof_of(self._server, case))
        self._check_proof(case, result := audit(receipt, model))
        is_exact = all(map(self._removes_exactly, self._attempts()))
        if is_faultless and (is_exact or case.is_reopened) and not case.removed_by_operator:
            require(result.verdict == "erased", HONEST_IS_CLEARED, f"{case.name}: {result}")

    def _check_proof(self, case, proof):
        require(proof.status != "failed", PROOF_HOLDS, f"{case.name}: {proof.reason}")
        for segment in range(1, case.segment + 1) if proof.status == "verified" else ():
            left = np.abs(updates_in(self._signed_models[_id(case)], case.name, segment)).max()
            require(left < 1e-4, PROOF_IS_TRUE, f"{case.attempt.method} left {left} of {case.name}")

    def _removes_exactly(self, case):
        """The other methods only make the leaver fade, or are given less than they need."""
        exact = {"rt", "federaser", *([] if self._config.unlearning.rounds_back else ["rtb"])}
        exact |= {"unwind"} if self._config.federation.aggregation in ("fedavg", "krum") else set()
        return case.attempt.ending == "nothing-to-unlearn" or (
            case.attempt.ending == "unlearned" and case.attempt.method in exact
        )

    def _check_verdict(self, case, verdict):
        name = case.name
        self._check_proof(case, verdict.proof)
        if all(map(self._removes_exactly, self._history_of(case))):
            require(verdict.verdict != "retained", HONEST_IS_CLEARED, f"{name}: {verdict.reason}")
        if verdict.verdict in PASSED:
            require(_id(case) in self._signed_models, ERASED_IS_TRUE, f"the case of {name} is still open")
            for each in self._history_of(case):
                self._check_erased(each, self._signed_models[_id(case)])

    def _check_erased(self, case, model):
        name, segment = case.name, case.segment
        require(abs(buffer_of(model, name, segment)) < 1e-4, ERASED_IS_TRUE, f"a buffer holds {name}")
        if self._removes_exactly(case) or not self._holds(model, case):
            require(
                not self._holds(model, case), ERASED_IS_TRUE, f"{case.attempt.method} left some of {name}"
            )
            return
        # A verdict states the most that may be left. The marking rounds must not hide more than that.
        verdict = self._state_of(case).findings().verdict
        for rounds in (slice(case.notice_round + 1), slice(ROUNDS)):
            left = (
                updates_in(model, name, segment)[rounds].sum() / self._most_held[name, segment][rounds].sum()
            )
            detail = f"{case.attempt.method} left {left:.0%} of {name}: {verdict.tracer}"
            require(
                verdict.verdict in PASSED and left <= verdict.tracer.retained_upper, ERASED_IS_TRUE, detail
            )

    def _check_names(self, case):
        name, disk = case.name, getattr(self._server, "disk", None)
        require(not self._server.first_sampled(name), NOTHING_STAYS, f"the rounds of {name}")
        for key, value in disk["records"].items() if disk else ():
            is_named = key.startswith("methods/") and name in f"{key} {value}"
            require(not is_named, NOTHING_STAYS, f"{key} names {name}")
        for key, arrays in disk["arrays"].items() if disk else ():
            require(name not in f"{key} {list(arrays)}", NOTHING_STAYS, f"{key} names {name}")

    def _check_storage(self, case):
        disk, is_exact = getattr(self._server, "disk", None), self._removes_exactly(case)
        stated = " ".join(open_claim(case.attempt.claim).still_stored)
        listed = tuple(key for words, key in KEYS_BY_WORDS.items() if words in stated)
        for key, arrays in disk["arrays"].items() if disk else ():
            for vector in (
                each for each in arrays.values() if each.size >= WEIGHTS and self._holds(each, case)
            ):
                is_model = vector[WEIGHTS - 1] > LANDMARK / 2
                if is_exact and key in ("server/model", "server/published"):
                    continue  # That is for the other invariants.
                may_stay = key.startswith(listed) or (is_model and not is_exact)
                require(may_stay, NOTHING_STAYS, f"{key} holds {case.name} after {case.attempt.method}")
