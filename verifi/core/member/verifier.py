"""The member's side of a federation: it protects updates, observes models, and concludes.

A driver offers it each task with `accepts`, does any training itself, and hands back the arrays. Any task
may come twice or late, after a restart on either side. Everything is stored before its answer is returned.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from .. import messages
from ..buffers import changes_in
from ..errors import ProtocolError, RefusedError, SignatureError, UsageError
from ..evidence import chain
from ..evidence.members import Roster
from ..evidence.receipt import Claim
from ..evidence.verdict import Verdict
from ..layout import Layout, Vector, rough_norm
from ..lifecycle import Phase
from ..progress import raise_if_cancelled, report_progress
from . import checks, rescaling
from .attestor import Attestor
from .conclusions import MarkerRules, alarm_level
from .detector import Detection, Detector
from .judging import Judge, Momenta
from .state import DataMetrics, Evidence, FederationInfo, MemberState, Observation, SentUpdate
from .tracer import Trace, Tracer

log = logging.getLogger(__name__)

_RESTORED = "It may have been restored from a backup."


def case_to_check(state: MemberState, withdrawal: int | None) -> MemberState:
    """By default the member's latest case. It must have a model from before unlearning."""
    cases = state.past_segments() if withdrawal is not None or state.phase() == Phase.MEMBER else []
    if withdrawal is not None and not 1 <= withdrawal <= len(cases):
        fix = f"`verifi status {state.path}` lists them."
        raise UsageError(f"The client in {state.path} has no withdrawal {withdrawal}.", fix)
    case = cases[withdrawal - 1 if withdrawal else -1] if cases else state
    if case.phase() == Phase.MEMBER or case.evidence().reference is None:
        cause = f"The client in {case.path} has no model from before unlearning to compare with."
        later = f"It gets one when it leaves: verifi client --state {case.path} --leave"
        raise UsageError(cause, "It missed that model when it left." if case.findings() else later)
    return case


class Verifier:
    """Takes one member from joining to its signed verdict. It needs no data and no model code."""

    def __init__(self, state: MemberState) -> None:
        self._state, self._settings = state, state.settings()
        self.name = self._settings.name

    @cached_property
    def federation(self) -> FederationInfo:
        federation = self._state.federation()
        if federation is None or not self._state.has_joined():
            cause = f"The server knows {self.name} as a member, and {self._state.path} has no first model."
            raise RefusedError(f"{cause} {_RESTORED}", "Use the newer folder.")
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
        offered = checks.checked_greeting(task, joined, self.name)
        known = joined or FederationInfo(server_key=task.server_key, config=offered)
        config = offered if self._state.phase() == Phase.MEMBER else known.config
        now = known.model_copy(update={"config": config})
        if now != self._state.federation():
            self._state.federation.put(now)
        if not self._state.has_roster() and self._has_contributed():
            self._keep_roster(task.roster)

    def hello(self, task: messages.Greet) -> messages.Hello:
        key = self._state.signing_key()
        return messages.Hello(public_key=key.public, signature=key.sign(task.challenge(self.name)))

    def offered(self, task: messages.Welcome) -> FederationInfo:
        """The federation that a welcome offers, for the driver to try before it calls `join`."""
        known = self._state.federation()
        if known is None:
            raise ProtocolError("It came before the greeting.")
        if self._has_contributed():
            fix = "Keep this folder for `verifi check`, and join again with a new --state folder."
            raise RefusedError("The server no longer knows this client, although it has contributed.", fix)
        checks.check_layout(task.layout)
        offer = {key: getattr(task, key) for key in ("data_schema", "layout", "scales_updates")}
        return known.model_copy(update=offer)

    def join(self, federation: FederationInfo, first_model: Vector) -> None:
        """The first model is written once."""
        checks.check_model(first_model)
        with self._state.transaction():
            if self._state.has_joined():
                checks.check_same_welcome(federation, self.federation, first_model, self._state.first_model())
            else:
                self._state.federation.put(federation)
                self._state.first_model.put(first_model)

    def examine_first_model(self, is_own: Callable[[Vector], bool]) -> None:
        """Once. `is_own` may raise `UsageError` for lack of the model's code, and is asked again later."""
        if self._state.has_own_first_model() is not None:
            return
        with suppress(UsageError):
            is_made_here = is_own(self._state.first_model())
            with self._state.transaction():
                self._state.has_own_first_model.put(is_made_here)
                # An earlier release may have signed without looking at either.
                is_doubtful = not is_made_here or checks.unsafe_settings(self.federation.config)
                if is_doubtful and self._state.latest_verdict():
                    self._state.owes_new_verdicts.put(True)

    def give_notice_if_due(self, task: messages.ServerTask, before_leaving: Callable[[], object]) -> None:
        """A node can only reply, so a notice rides on its reply to this task."""
        if self._state.phase() != Phase.MEMBER:
            return
        now = math.inf if getattr(task, "finished", False) else getattr(task, "round", 0)
        leave_at, request = self._settings.leave_at, self._state.withdrawal_request()
        if self._state.wants_to_leave() or (leave_at and now >= leave_at):
            before_leaving()
            self.give_notice()
        elif request and now >= request.at_round:
            self.give_notice(withdraws=True)

    def give_notice(self, *, withdraws: bool = False) -> None:
        """Leaving erases all that a withdrawal would, and so takes the place of one that has not begun."""
        with self._state.transaction():
            if not withdraws:
                self._state.withdrawal_request.put(None)
            self._state.phase.put(Phase.NOTICE)
            self._state.evidence.put(Evidence(promised=self.federation.config.unlearning.checking_rounds + 1))
            self._tell("Giving notice of a withdrawal." if withdraws else "Giving notice.")

    def accepts(
        self, task: messages.Work | messages.Evaluate | messages.Show | messages.Deliver, model: Vector
    ) -> bool:
        """Whether to do a task that comes with a model. Raises `ProtocolError` if the task is wrong."""
        # Whatever a leaver is shown is evidence, and nothing of its data goes back.
        if not isinstance(task, messages.Show):
            checks.check_model(model)
        if isinstance(task, messages.Mark | messages.LastUpload):
            checks.check_round(task, self._state.traces())
        phase = self._state.phase()
        following = checks.phase_after(task, phase, self._state.segment(), self._state.is_withdrawing())
        if following and following != phase:
            self._state.phase.put(following)
        return following is not None

    def share_of_round(self, task: messages.Train | messages.Calibrate) -> float:
        """How much of a round's training the task gets."""
        is_short = isinstance(task, messages.Calibrate) or checks.checked_norms(task, self.federation)
        return self.federation.config.unlearning.calibration_share if is_short else 1

    def protect(
        self,
        task: messages.Work,
        model: Vector,
        update: Vector,
        samples: int,
        *,
        ends_marking: bool = False,
        as_sent: Callable[[Vector], None] | None = None,
    ) -> messages.Update:
        """Add the tracer to an update of the model in place, and record it before it can reach anyone.

        `as_sent` changes the traced update into what the server will get, if the driver rounds or clips it.
        """
        is_calibration = isinstance(task, messages.Calibrate)
        is_untraced = isinstance(task, messages.Calibrate) and task.untraced
        tracer = self._tracer_of(self._state.segment())
        with np.errstate(invalid="ignore"):
            self._rescale(task, model, update, samples)
            amplitude = tracer.add_to(update, task.round) if self._settings.tracer and not is_untraced else 0
        checks.check_update(update)
        if as_sent:
            as_sent(update)
            checks.check_update(update)
        with self._state.transaction():
            self._keep_roster(task.roster if isinstance(task, messages.Train) else None)
            if is_untraced:
                self._state.sent_untraced.put(True)
            # The round's ordinary update has the same noise as a calibration, and its trace serves for both.
            if not is_calibration or (amplitude and all(t.round != task.round for t in self._state.traces())):
                is_marking = isinstance(task, messages.Mark | messages.LastUpload)
                self._state.put_trace(Trace(task.round, amplitude, is_marking))
            is_attested = isinstance(task, messages.Train | messages.Mark)
            is_recorded = is_attested and self._record(task, model, update, samples)
        if isinstance(task, messages.Mark):
            self._tell(f"Marking with {self._settings.marker} in round {task.round}.")
        elif isinstance(task, messages.LastUpload):
            what = "gradient ascent" if task.of == "ascent" else f"last {task.of}"
            self._tell(f"Sending the {what} that the server's method asks for.")
        answer = partial(messages.Update, round=task.round, generation=task.generation, samples=samples)
        return answer(marking_complete=ends_marking, recorded=is_recorded)

    def attest(self, task: messages.Attest, total: Vector) -> messages.Attested:
        """In any phase: a leaver's contribution stays in the model until its own turn comes."""
        return messages.Attested(attestation=Attestor(self._state).attest(task, total))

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
                self._state.judged_model.put(model)
                count = task.index + 1, evidence.promised
                self._state.progress.put(f"Checked model {count[0]} of {count[1]}.")
                report_progress(f"{self.name}: checking model", *count, is_wait=True)

    def closed_by(self, task: messages.Close) -> int:
        """The segment that a claim is about. A withdrawal's may come again long after its verdict."""
        return self._claim_in(task)[1]

    def conclude(self, task: messages.Close, marker: MarkerRules | None, momenta: Momenta) -> messages.Judged:
        """Judge and sign: once, and again whenever a pending proof has gained answers.

        A claim that is not this server's, about this member and this case, counts as none.
        """
        claim, number = self._claim_in(task)
        case = self._state.segments()[number - 1]
        is_withdrawal = case.is_withdrawing()
        if claim and (claim.is_withdrawal != is_withdrawal or (is_withdrawal and claim.segment != number)):
            log.warning("The server's claim is about another case than this client's.")
            claim = None
        if case.phase() == Phase.MEMBER:
            cause = f"The server has closed a case for {self.name}, and {self._state.path} has no notice."
            fix = "Use the newer folder or, to take the claim with this one, repeat --leave or --withdraw."
            raise RefusedError(f"{cause} {_RESTORED}", fix)
        # Judged inside it, since another process may add to a withdrawal until it has its verdict.
        with self._state.transaction():
            receipt = case.receipt()
            held = receipt.proof if receipt and task.claim == receipt.claim else None
            has_gained = held and task.proof and len(task.proof.attestations) > len(held.attestations)
            if receipt is None or (has_gained and case.awaits_proof()):
                judge = Judge(case, marker, momenta, task if claim else messages.Close(claim=None))
                receipt = judge.sign(findings := judge.findings())
                case.phase.put(Phase.LEFT)
                if is_withdrawal:
                    self._tell(f"Withdrawal {number} has its verdict: {findings.verdict.headline()}.")
            if is_withdrawal:
                self._go_on_after(number, claim)
        assert receipt.verdict
        return messages.Judged(verdict=receipt.verdict)

    def judge_again(self, marker: MarkerRules | None, momenta: Momenta) -> list[MemberState]:
        """Sign anew each verdict that the member's settings now change, and return those cases."""
        changed = []
        with self._state.transaction():
            self._state.owes_new_verdicts.put(False)
            for case in (each for each in self._state.segments() if each.findings()):
                judge = Judge(case, marker, momenta)
                if (findings := judge.findings()) != case.findings():
                    judge.sign(findings)
                    changed.append(case)
        return changed

    def check(
        self, model: Vector, metrics: DataMetrics, marker: MarkerRules | None, momenta: Momenta
    ) -> Verdict:
        """Test any later model, for a `case_to_check`. The case's own verdict stays as it is."""
        seen = self._examine(messages.Show(stage="check", round=0, generation=0), model, metrics)
        return Judge(self._state, marker, momenta).verdict_on(seen, model)

    def detect(self, model: Vector, reference: Observation | None = None) -> Detection | None:
        return self._detections(model, reference, [self._state])[0]

    def _tracer_of(self, segment: int) -> Tracer:
        purpose = "tracer" if segment == 1 else f"tracer of segment {segment}"
        return Tracer(self._state.secret_for(purpose), self.layout.weights)

    def _record(self, task: messages.Work, model: Vector, update: Vector, samples: int) -> bool:
        """Only the last answer to a head is kept, so that a server cannot choose among several."""
        if (head := task.head) is None:
            return False
        checks.check_head(head, self.federation.server_key)
        config, weights, slot = self.federation.config, self.layout.weights, self._state.sent_at(head.length)
        survival = chain.survival_of(samples, config.training.in_round(task.round))
        is_stale = (earlier := slot()) is not None and earlier.generation > task.generation
        # Beyond that, weight decay would copy any vector that the server sends into the update.
        if is_stale or not abs(survival) <= 1:
            return False
        term = chain.term_of(update[:weights], model[:weights], survival)
        if not math.isfinite(size := rough_norm(term)):
            return False
        sent = SentUpdate(
            generation=task.generation,
            round=task.round,
            head=head,
            received=chain.round_digest_of(model),
            digest=chain.round_digest_of(update),
            weight=chain.weight_of(samples, config.federation),
            survival=survival,
            server_lr=config.federation.server_lr,
            is_marking=isinstance(task, messages.Mark),
            norm=size,
            received_norm=rough_norm(model[:weights]),
            sketch=tuple(self._state.private_sketch(term).tolist()),
        )
        slot.put(sent)
        return True

    def _rescale(self, task: messages.Work, model: Vector, update: Vector, samples: int) -> None:
        """Scale a short training to the task's norms, and give it the weight decay of a whole round.

        The proof allows for just that much. With any other, this member would attest a copy of the model.
        """
        if not (norms := checks.checked_norms(task, self.federation)):
            return
        config, layout = self.federation.config, self.layout
        share = config.unlearning.calibration_share
        training, trainable = config.training.in_round(task.round), update[: layout.weights]
        short, whole = (chain.survival_of(samples, training, n) for n in (share, 1))
        if has_decayed := abs(whole) < 1:
            trainable += np.float32(1 - short) * model[: layout.weights]
        wanted = rescaling.without_tracer(norms, layout) if self._settings.tracer else norms
        rescaling.scale_to(wanted, update, layout)
        if has_decayed:
            trainable -= np.float32(1 - whole) * model[: layout.weights]

    def _has_contributed(self) -> bool:
        return bool(self._state.traces() or self._state.segment() > 1 or self._state.sent_untraced())

    def _keep_roster(self, roster: Roster | None) -> None:
        """A server that shows none now cannot show a longer one later."""
        if not self._state.has_roster():
            self._state.roster.put(roster or {})

    def _go_on_after(self, withdrawal: int, claim: Claim | None) -> None:
        """The claim may come long after the verdict, and says where the next segment begins."""
        state = self._state
        if withdrawal == state.segment():
            state.begin_next_segment()
        if claim and withdrawal == state.segment() - 1 and state.chain_start() is None:
            state.chain_start.put(claim.chain_length)
        # These sketches served to size the contribution, which a completed proof needs once more.
        if claim and not (past := state.past_segments()[withdrawal - 1]).awaits_proof():
            past.drop_sent_updates()

    def _detections(
        self, model: Vector, reference: Observation | None, segments: list[MemberState]
    ) -> list[Detection | None]:
        if not self._settings.tracer:
            return [None for _ in segments]
        first, before = self._state.first_model(), reference.detection if reference else None
        detector = Detector(model, first, self.layout, self._tracer_of(self._state.segment()), before)
        return [detector.detect(self._tracer_of(each.segment()), each.traces()) for each in segments]

    def _examine(self, task: messages.Show, model: Vector, metrics: DataMetrics) -> Observation:
        state, is_check = self._state, task.stage == "check"
        against, segments = (state.evidence().reference, state.segments()) if is_check else (None, [state])
        *past, detection = self._detections(model, against, segments)
        figures = {n: [group.z for group in each.groups.values()] for n, each in enumerate(past, 1) if each}
        return Observation(
            **dict(metrics),
            **task.model_dump(include={"stage", "round", "generation"}),
            digest=self.layout.digest(model),
            detection=detection,
            buffers=changes_in(model, state.first_model(), self.layout),
            withdrawn={n: max(z) if max(z) > alarm_level(1) else min(z) for n, z in figures.items() if z},
        )

    def _claim_in(self, task: messages.Close) -> tuple[Claim | None, int]:
        """If it is valid. With the segment that it is about."""
        own, claim = (self.federation.server_key, self.name, self._state.signing_key().public), None
        try:
            claim = checks.checked_claim(task.claim, *own) if task.claim else None
        except SignatureError as error:
            log.warning("The server's claim is worthless. %s", error.cause)
        current = self._state.segment()
        return claim, min(claim.segment, current) if claim and claim.is_withdrawal else current

    def _tell(self, text: str) -> None:
        self._state.progress.put(text)
        log.info("%s: %s", self.name, text)
