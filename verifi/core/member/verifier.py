"""The member's side of a federation: it protects updates, observes models, and concludes.

A driver offers it each task with `accepts`, does any training itself, and hands back the arrays. Any task
may come twice or late, after a restart on either side. Everything is stored before its answer is returned.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .. import lifecycle, messages
from ..buffers import changes_in
from ..cancellation import raise_if_cancelled
from ..errors import ProtocolError, RefusedError, SignatureError, UsageError
from ..evidence.chain import survival_of
from ..evidence.members import Roster
from ..evidence.receipt import Claim, Receipt
from ..evidence.signing import Envelope
from ..evidence.verdict import Verdict
from ..layout import Layout, Vector
from ..lifecycle import Phase
from ..progress import report_progress
from . import calibration, segments
from . import checks as member_checks
from .attestor import Attestor
from .closing import Closing
from .conclusions import MarkerRules, alarm_level
from .detector import Detection, Detector
from .judging import Norms
from .state import DataMetrics, Evidence, FederationInfo, Observation, ShownMembers, VerifierState
from .tracer import Trace, Tracer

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
        has_case, request = self._state.phase() != Phase.MEMBER, self._state.withdrawal_request()
        rounds = self._settings.leave_at, request and request.at_round
        return messages.MemberStatus(
            name=self.name,
            notice=has_case and not request,
            ask_at=min((each for each in rounds if each), default=None),
            joined=self._state.has_joined(),
            segment=self._state.segment(),
            withdraws=has_case and bool(request),
        )

    def recognise(self, task: messages.Greet) -> None:
        """Take a server's settings, unless this member has joined another federation."""
        joined = self._state.federation() if self._state.has_joined() else None
        offered = member_checks.checked_greeting(task, joined, self.name)
        known = joined or FederationInfo(server_key=task.server_key, config=offered)
        config = offered if self._state.phase() == Phase.MEMBER else known.config
        now = known.model_copy(update={"config": config})
        if now != self._state.federation():
            self._state.put_federation(now)
        if self._state.roster() is None and self._has_contributed():
            self._keep_roster(task.roster)

    def hello(self, task: messages.Greet) -> messages.Hello:
        key = self._state.signing_key()
        return messages.Hello(public_key=key.public, signature=key.prove(task.challenge(self.name)))

    def offered(self, task: messages.Welcome) -> FederationInfo:
        """The federation that a welcome offers, for the driver to try before it calls `join`."""
        known = self._state.federation()
        if known is None:
            raise ProtocolError("It came before the greeting.")
        if self._has_contributed():
            raise RefusedError(
                "The server no longer knows this client, although it has contributed.",
                "Keep this folder for `verifi check`, and join again with a new --state folder.",
            )
        member_checks.check_layout(task.layout)
        offer = {
            "data_schema": task.data_schema,
            "layout": task.layout,
            "scales_updates": task.scales_updates,
        }
        return known.model_copy(update=offer)

    def join(self, federation: FederationInfo, first_model: Vector) -> None:
        """The first model is written once."""
        member_checks.check_model(first_model)
        with self._state.transaction():
            if self._state.has_joined():
                first = self._state.store.vector("first")
                member_checks.check_same_welcome(federation, self.federation, first_model, first)
            else:
                self._state.put_federation(federation)
                self._state.store.put_vector("first", first_model)

    def examine_first_model(self, is_own: Callable[[Vector], bool]) -> None:
        """Once. `is_own` may raise `UsageError` for lack of the model's code, and is asked again later."""
        if self._state.has_own_first_model() is not None:
            return
        with suppress(UsageError):
            is_made_here = is_own(self._state.store.vector("first"))
            with self._state.transaction():
                self._state.store.put_record("own-first", is_made_here)
                # An earlier release may have signed without looking at either.
                if not is_made_here or member_checks.unsafe_settings(self.federation.config):
                    self._state.owe_new_verdicts()

    def is_notice_due(self, task: messages.ServerTask) -> bool:
        phase, is_asked = self._state.phase(), self._state.wants_to_leave()
        return lifecycle.is_notice_due(phase, task, self._settings.leave_at, is_asked)

    def give_notice(self) -> None:
        """Leaving erases all that a withdrawal would, and so takes the place of one that has not begun."""
        with self._state.transaction():
            if self._state.withdrawal_request():
                self._state.store.drop("withdrawal")
            self._open_case("Giving notice.")

    def is_withdrawal_due(self, task: messages.ServerTask) -> bool:
        request = self._state.withdrawal_request()
        return request is not None and lifecycle.is_notice_due(
            self._state.phase(), task, request.at_round, is_asked=not request.at_round
        )

    def withdraw(self) -> None:
        """Open the case that was asked for."""
        with self._state.transaction():
            self._open_case("Giving notice of a withdrawal.")

    def accepts(
        self, task: messages.Work | messages.Evaluate | messages.Show | messages.Deliver, model: Vector
    ) -> bool:
        """Whether to do a task that comes with a model. Raises `ProtocolError` if the task is wrong."""
        # Whatever a leaver is shown is evidence, and nothing of its data goes back.
        if not isinstance(task, messages.Show):
            member_checks.check_model(model)
        if isinstance(task, messages.Mark | messages.LastUpload):
            rounds = (trace.round for trace in self._state.traces() if not trace.marking)
            member_checks.check_round(task, max(rounds, default=0))
        phase = self._state.phase()
        following = lifecycle.follow(
            phase, task, segment=self._state.segment(), withdraws=self._state.is_withdrawing()
        )
        if following not in (None, phase):
            self._state.store.put_record("phase", following)
        return following is not None

    def share_of_round(self, task: messages.Train | messages.Calibrate) -> float:
        """How much of a round's training the task gets."""
        is_short = isinstance(task, messages.Calibrate) or member_checks.checked_norms(task, self.federation)
        return self.federation.config.unlearning.calibration_share if is_short else 1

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
        member_checks.check_update(update)
        if norms := member_checks.checked_norms(task, self.federation):
            self._calibrate(norms, task.round, model, update, samples)
        self._keep_roster(task.roster if isinstance(task, messages.Train) else None)
        is_calibration, is_recorded = isinstance(task, messages.Calibrate), False
        if is_calibration and self.federation.config.method == "cgs":
            # It subtracts these updates, which would put a tracer's mirror image into the model.
            self._state.store.put_record("calibrated", True)
        else:
            amplitude = self._tracer.add_to(update, task.round) if self._settings.tracer else 0
            as_sent(update)
            member_checks.check_update(update)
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
            what = "gradient ascent" if task.of == "ascent" else f"last {task.of}"
            self._tell(f"Sending the {what} that the server's method asks for.")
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
                step = "It has the model from" if self._state.is_withdrawing() else "Marking ended"
                self._tell(f"{step} after round {task.round}. Waiting for the server to unlearn.")
            elif (task.index, seen.digest) not in ((index, each.digest) for index, each in evidence.checks):
                if len(evidence.checks) >= 2 * evidence.promised:
                    raise ProtocolError("It is one of far more models than were promised.")
                evidence.checks += ((task.index, seen),)
                self._state.store.put_vector("judged", model)
                count = task.index + 1, evidence.promised
                self._state.store.put_record("progress", f"Checked model {count[0]} of {count[1]}.")
                report_progress(f"{self.name}: checking model", *count)

    def closed_by(self, task: messages.Close) -> int:
        """The segment that a claim is about. A withdrawal's may come again long after its verdict."""
        return self._segment_of(self._valid(task.claim) if task.claim else None)

    def conclude(self, task: messages.Close, marker: MarkerRules | None, norms: Norms) -> messages.Judged:
        """Judge and sign: once, and again whenever a pending proof has gained answers.

        A claim that is not this server's, about this member and this case, counts as none.
        """
        claim = self._valid(task.claim) if task.claim else None
        number = self._segment_of(claim)
        is_past = number < self._state.segment()
        case = self._state.segments()[number - 1]
        is_withdrawal = case.is_withdrawing()
        if claim and (claim.is_withdrawal != is_withdrawal or (is_withdrawal and claim.segment != number)):
            log.warning("The server's claim is about another case than this client's.")
            claim = None
        if case.phase() == Phase.MEMBER:
            raise RefusedError(
                f"The server has closed a case for {self.name}, and {self._state.path} has no notice. "
                "It may have been restored from a backup.",
                "Use the newer folder or, to take the server's claim with this one, give --leave or "
                "--withdraw as before.",
            )
        # Judged inside it, since another process may add to a withdrawal until it has its verdict.
        with self._state.transaction():
            if findings := Closing(case, marker, norms).judge(task, claim):
                case.store.put_record("phase", lifecycle.follow(case.phase(), task))
            verdict = case.store.required("receipt", Receipt).verdict
            if findings and is_withdrawal:
                self._tell(f"Withdrawal {number} has its verdict: {findings.verdict.headline()}.")
            if is_withdrawal and not is_past:
                segments.begin_next_segment(self._state)
            if is_withdrawal and claim:
                segments.note_claim(self._state, claim)
        assert verdict
        return messages.Judged(verdict=verdict)

    def judge_again(self, marker: MarkerRules | None, norms: Norms) -> list[VerifierState]:
        """Sign anew each verdict that the member's settings now change, and return those cases."""
        with self._state.transaction():
            self._state.store.drop("acceptance-changed")
            closed = (case for case in self._state.segments() if case.findings())
            return [case for case in closed if Closing(case, marker, norms).judge_again()]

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
        return Closing(self._state, marker, norms).verdict_on(seen, model)

    def detect(self, model: Vector, reference: Observation | None = None) -> Detection | None:
        detector = self._detector(model, reference)
        return detector.detect(self._tracer, self._state.traces()) if detector else None

    @cached_property
    def _tracer(self) -> Tracer:
        return self._tracer_of(self._state.segment())

    def _tracer_of(self, segment: int) -> Tracer:
        purpose = "tracer" if segment == 1 else f"tracer of segment {segment}"
        return Tracer(self._state.secret_for(purpose), self.layout.weights)

    @cached_property
    def _attestor(self) -> Attestor:
        return Attestor(self._state, self.federation)

    def _calibrate(
        self, norms: Sequence[float], round_number: int, model: Vector, update: Vector, samples: int
    ) -> None:
        """Scale a short training in place, and give it the weight decay of a whole round.

        The proof allows for just that much. With any other, this member would attest a copy of the model.
        """
        config, layout = self.federation.config, self.layout
        training, trainable = config.training.in_round(round_number), update[: layout.weights]
        short, whole = (survival_of(samples, training, n) for n in (config.unlearning.calibration_share, 1))
        if has_decayed := abs(whole) < 1:
            trainable += np.float32(1 - short) * model[: layout.weights]
        wanted = calibration.without_tracer(norms, layout) if self._settings.tracer else norms
        calibration.scale_to(wanted, update, layout)
        if has_decayed:
            trainable -= np.float32(1 - whole) * model[: layout.weights]

    def _has_contributed(self) -> bool:
        return bool(
            self._state.traces() or self._state.past_segments() or self._state.store.has("calibrated")
        )

    def _keep_roster(self, roster: Roster | None) -> None:
        """A server that shows none now cannot show a longer one later."""
        if not self._state.store.has("roster"):
            self._state.store.put_record("roster", ShownMembers(roster=roster or {}))

    def _segment_of(self, claim: Claim | None) -> int:
        current = self._state.segment()
        return min(claim.segment, current) if claim and claim.is_withdrawal else current

    def _open_case(self, words: str) -> None:
        promised = self.federation.config.unlearning.checking_rounds + 1
        self._state.store.put_record("phase", lifecycle.TRANSITIONS[lifecycle.Event.GIVE_NOTICE].target)
        self._state.store.put_record("evidence", Evidence(promised=promised))
        self._tell(words)

    def _detector(self, model: Vector, reference: Observation | None) -> Detector | None:
        if not self._settings.tracer:
            return None
        first, before = self._state.store.vector("first"), reference.detection if reference else None
        return Detector(model, first, self.layout, self._tracer, before)

    def _examine(self, task: messages.Show, model: Vector, metrics: DataMetrics) -> Observation:
        is_check = task.stage == "check"
        detector = self._detector(model, self._state.evidence().reference if is_check else None)
        return Observation(
            **dict(metrics),
            stage=task.stage,
            round=task.round,
            generation=task.generation,
            digest=self.layout.digest(model),
            detection=detector.detect(self._tracer, self._state.traces()) if detector else None,
            buffers=changes_in(model, self._state.store.vector("first"), self.layout),
            withdrawn=self._withdrawn_in(detector) if detector and is_check else {},
        )

    def _withdrawn_in(self, detector: Detector) -> dict[int, float]:
        found = {
            past.segment(): detector.detect(self._tracer_of(past.segment()), past.traces())
            for past in self._state.past_segments()
        }
        figures = {n: [group.z for group in each.groups.values()] for n, each in found.items() if each}
        return {n: max(z) if max(z) > alarm_level(1) else min(z) for n, z in figures.items() if z}

    def _valid(self, envelope: Envelope) -> Claim | None:
        try:
            own_key = self._state.signing_key().public
            return member_checks.checked_claim(envelope, self.federation.server_key, self.name, own_key)
        except SignatureError as error:
            log.warning("The server's claim is worthless. %s", error.cause)
            return None

    def _tell(self, text: str) -> None:
        self._state.store.put_record("progress", text)
        log.info("%s: %s", self.name, text)
