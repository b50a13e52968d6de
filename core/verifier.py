"""The member's side of a federation: it protects updates, observes models, and concludes.

A driver offers it each task with `accepts`, does any training itself, and hands back the arrays. Any task
may come twice or late, after a restart on either side. Everything is stored before its answer is returned.
"""

import logging
from collections.abc import Callable
from functools import cached_property

import numpy as np

from . import lifecycle, messages
from .attestor import Attestor
from .buffers import changes_in
from .cancellation import raise_if_cancelled
from .config import Config
from .detector import Detection, Detector
from .errors import ProtocolError, RefusedError, SignatureError, UsageError
from .judging import Judge, MarkerRules, Norms
from .layout import Layout, Vector
from .lifecycle import Phase
from .progress import report_progress
from .receipt import JUDGEMENT_TYPE, Claim, Judgement, Receipt, claim_digest, open_claim
from .signing import Envelope, fingerprint
from .tracer import Trace, Tracer
from .verdict import ProofResult, Verdict
from .verifier_state import DataMetrics, Evidence, FederationInfo, Observation, VerifierState

log = logging.getLogger(__name__)


class Verifier:
    """Takes one member from joining to its signed verdict. It needs no data and no model code."""

    def __init__(self, state: VerifierState) -> None:
        self._state = state
        self._settings = state.settings()
        self.name = self._settings.name

    @cached_property
    def federation(self) -> FederationInfo:
        federation = self._state.federation()
        if federation is None or not self._state.has_joined():
            raise RefusedError(
                f"The server knows {self.name} as a member, and {self._state.path} has no first model. "
                "It may have been restored from a backup.",
                "Use the newer folder, or have the operator upgrade the server, which then sends it again.",
            )
        return federation

    @property
    def layout(self) -> Layout:
        assert self.federation.layout
        return self.federation.layout

    def status(self) -> messages.MemberStatus:
        return messages.MemberStatus(
            name=self.name,
            notice=self._state.phase() != Phase.MEMBER,
            ask_at=self._settings.leave_at,
            joined=self._state.has_joined(),
        )

    def recognise(self, task: messages.Greet) -> None:
        """Take a server's settings, unless this member has joined another federation."""
        known = self._state.federation()
        if known is None or not self._state.has_joined():
            self._state.put_federation(FederationInfo(server_key=task.server_key, config=task.config))
        elif known.server_key != task.server_key or _identity(known.config) != _identity(task.config):
            raise RefusedError(
                f"This is not the federation that {self.name} joined, "
                f"whose server has the key {fingerprint(known.server_key)[:16]}.",
                "Check the address, or join this one with a new --state folder.",
            )
        elif known.config != task.config and self._state.phase() == Phase.MEMBER:
            self._state.put_federation(known.model_copy(update={"config": task.config}))

    def hello(self, task: messages.Greet) -> messages.Hello:
        key = self._state.signing_key()
        return messages.Hello(public_key=key.public, proof=key.prove(task.challenge(self.name)))

    def offered(self, task: messages.Welcome) -> FederationInfo:
        """The federation that a welcome offers, for the driver to try before it calls `join`."""
        known = self._state.federation()
        if known is None:
            raise ProtocolError("It came before the greeting.")
        if self._state.traces():
            # Every test is made against the first model, so it is never replaced once it has been used.
            raise RefusedError(
                "The server no longer knows this client, although it has contributed.",
                "Keep this folder for `verifi check`, and join again with a new --state folder.",
            )
        offer = {"data_schema": task.data_schema, "layout": task.layout, "expects_proof": not task.no_proof}
        return known.model_copy(update=offer)

    def join(self, federation: FederationInfo, first_model: Vector) -> None:
        with self._state.transaction():
            self._state.put_federation(federation)
            self._state.store.put_vector("first", first_model)

    def is_notice_due(self, task: messages.ServerTask) -> bool:
        phase, is_asked = self._state.phase(), self._state.wants_to_leave()
        return lifecycle.is_notice_due(phase, task, self._settings.leave_at, is_asked)

    def give_notice(self) -> None:
        promised = self.federation.config.unlearning.checking_rounds + 1
        with self._state.transaction():
            self._state.store.put_record("phase", lifecycle.TRANSITIONS[lifecycle.Event.GIVE_NOTICE].target)
            self._state.store.put_record("evidence", Evidence(promised=promised))
            self._tell("Giving notice.")

    def accepts(self, task: messages.Work | messages.Evaluate | messages.Show) -> bool:
        """Whether to do a task that comes with a model. Raises `ProtocolError` if it breaks the lifecycle."""
        # Its trace would replace that of an update from before the notice.
        if isinstance(task, messages.Mark | messages.LastUpload) and any(
            trace.round > task.round and not trace.marking for trace in self._state.traces()
        ):
            raise ProtocolError(f"It is for round {task.round}, which is long past.")
        phase = self._state.phase()
        following = lifecycle.follow(phase, task)
        if following not in (None, phase):
            self._state.store.put_record("phase", following)
        return following is not None

    def protect(
        self,
        task: messages.Work,
        model: Vector,
        update: Vector,
        samples: int,
        *,
        ends_marking: bool = False,
        as_sent: Callable[[Vector], None] = lambda update: None,
    ) -> messages.Update:
        """Add the tracer to an update of the model in place, and record it before it can reach anyone.

        `as_sent` changes the traced update into what the server will get, if the driver rounds or clips it.
        """
        is_calibration, is_recorded = isinstance(task, messages.Calibrate), False
        if is_calibration and self.federation.config.method == "cgs":
            # It subtracts these updates, which would put a tracer's mirror image into the model.
            self._state.store.put_record("calibrated", True)
        elif np.isfinite(update).all():
            amplitude = self._tracer.add_to(update, task.round) if self._settings.tracer else 0
            as_sent(update)
            # The round's ordinary update has the same noise as a calibration, and its trace serves for both.
            has_trace = is_calibration and any(each.round == task.round for each in self._state.traces())
            with self._state.transaction():
                if not is_calibration or (amplitude and not has_trace):
                    is_marking = isinstance(task, messages.Mark | messages.LastUpload)
                    self._state.put_trace(Trace(task.round, amplitude, is_marking))
                if isinstance(task, messages.Train | messages.Mark):
                    is_recorded = self._attestor.record(task, model, update, samples)
        if isinstance(task, messages.Mark):
            self._tell(f"Marking with {self._settings.marker} in round {task.round}.")
        elif isinstance(task, messages.LastUpload):
            self._tell(f"Sending the last {task.of} that the server's method asks for.")
        answered = task.model_dump(include={"round", "generation"})
        return messages.Update(
            **answered, samples=samples, marking_complete=ends_marking, recorded=is_recorded
        )

    def attest(self, task: messages.Attest, total: Vector) -> messages.Attested:
        """In any phase: a leaver's contribution stays in the model until its own turn comes."""
        return messages.Attested(attestation=self._attestor.attest(task, total))

    def wants_all_metrics(self, task: messages.Show) -> bool:
        is_last = task.stage == "check" and task.index == self._state.evidence().promised - 1
        return is_last or task.stage == "baseline"

    def observe(self, task: messages.Show, model: Vector, metrics: DataMetrics) -> None:
        seen = self._examine(task, model, metrics)
        # That may have taken long, and another run may have the state by now.
        raise_if_cancelled()
        with self._state.transaction(), self._state.editing_evidence() as evidence:
            if task.stage == "notice":
                evidence.notice = seen
                self._tell(f"The server has the notice, after round {task.round}.")
            elif task.stage == "baseline":
                evidence.baseline = seen
                self._tell(f"Marking ended after round {task.round}. Waiting for the server to unlearn.")
            elif (task.index, seen.digest) not in ((index, each.digest) for index, each in evidence.checks):
                if len(evidence.checks) >= 2 * evidence.promised:
                    raise ProtocolError("It is one of far more models than were promised.")
                evidence.checks += ((task.index, seen),)
                self._state.store.put_vector("judged", model)
                count = task.index + 1, evidence.promised
                self._state.store.put_record("progress", f"Checked model {count[0]} of {count[1]}.")
                report_progress(f"{self.name}: checking model", *count)

    def conclude(self, task: messages.Close, marker: MarkerRules | None, norms: Norms) -> messages.Judged:
        """Judge and sign: once, and again whenever a pending proof has gained answers.

        A claim that is not this server's, about this member, counts as none.
        """
        if self._state.phase() == Phase.MEMBER:
            raise RefusedError(
                f"The server has closed a case for {self.name}, and {self._state.path} has no notice. "
                "It may have been restored from a backup.",
                "Use the newer folder or, to take the server's claim with this one, give --leave.",
            )
        receipt = self._state.receipt()
        if receipt is None or self._completes(receipt, task):
            claim = self._valid(task.claim) if task.claim else None
            envelope, key = task.claim if claim else None, self._state.signing_key()
            proof, contribution_norm = self._attestor.check_own_case(claim, task)
            findings = Judge(self._state, claim, proof, marker, norms).findings()
            judgement = Judgement(
                client_key=key.public,
                server_key=self.federation.server_key,
                claim_sha256=claim_digest(envelope),
                verdict=findings.verdict,
                contribution_norm=contribution_norm,
            )
            sealed = key.seal(judgement, JUDGEMENT_TYPE)
            receipt = Receipt(claim=envelope, verdict=sealed, proof=task.proof if claim else None)
            with self._state.transaction():
                self._state.store.put_record("phase", lifecycle.follow(self._state.phase(), task))
                self._state.store.put_record("findings", findings)
                self._state.store.put_record("receipt", receipt)
        assert receipt.verdict
        return messages.Judged(verdict=receipt.verdict)

    def require_reference(self) -> None:
        if self._state.phase() == Phase.MEMBER or self._state.evidence().reference is None:
            raise UsageError(
                f"The client in {self._state.path} has no model from before unlearning to compare with.",
                "It missed that model when it left, and that cannot be made up for."
                if self._state.findings()
                else f"It gets one when it leaves: verifi client --state {self._state.path} --leave",
            )

    def check(self, model: Vector, metrics: DataMetrics, marker: MarkerRules | None, norms: Norms) -> Verdict:
        """Test any later model, after `require_reference`. The case's own verdict stays as it is."""
        seen = self._examine(messages.Show(stage="check", round=0, generation=0), model, metrics)
        findings = self._state.findings()
        if findings and findings.verdict.model_sha256 == seen.digest:
            proof = findings.verdict.proof
        else:
            proof = ProofResult(
                status="unavailable", reason="A proof covers only the model that closed the case."
            )
        return Judge(self._state, self._state.claim(), proof, marker, norms).verdict_on(seen)

    def detect(self, model: Vector, reference: Observation | None = None) -> Detection | None:
        if not self._settings.tracer:
            return None
        first, before = self._state.store.vector("first"), reference.detection if reference else None
        detector = Detector(model, first, self.layout, self._tracer, before)
        return detector.detect(self._tracer, self._state.traces())

    @cached_property
    def _tracer(self) -> Tracer:
        return Tracer(self._state.secret_for("tracer"), self.layout.weights)

    @cached_property
    def _attestor(self) -> Attestor:
        return Attestor(self._state, self.federation)

    def _completes(self, receipt: Receipt, task: messages.Close) -> bool:
        if not (self._state.awaits_proof() and receipt.proof and task.proof and task.claim == receipt.claim):
            return False
        return len(task.proof.attestations) > len(receipt.proof.attestations)

    def _examine(self, task: messages.Show, model: Vector, metrics: DataMetrics) -> Observation:
        return Observation(
            **dict(metrics),
            stage=task.stage,
            round=task.round,
            generation=task.generation,
            digest=self.layout.digest(model),
            detection=self.detect(model, self._state.evidence().reference if task.stage == "check" else None),
            buffers=changes_in(model, self._state.store.vector("first"), self.layout),
        )

    def _valid(self, envelope: Envelope) -> Claim | None:
        try:
            claim = open_claim(envelope)
        except SignatureError as error:
            log.warning("The server's claim is worthless. %s", error.cause)
            return None
        expected = self.federation.server_key, self.name, self._state.signing_key().public
        if (claim.server_key, claim.name, claim.client_key) != expected:
            log.warning("The server's claim is signed with another key, or is about another client.")
            return None
        return claim

    def _tell(self, text: str) -> None:
        self._state.store.put_record("progress", text)
        log.info("%s: %s", self.name, text)


def _identity(config: Config) -> tuple[object, ...]:
    """What decides a client's samples, its model, and what becomes of them in a round."""
    portable = config.with_paths(None)
    rounds = portable.federation.model_dump(include={"clients", "server_lr", "weighting", "max_samples"})
    return portable.seed, portable.data, portable.model, portable.training, rounds
