"""The member's side of a federation: it protects updates, observes models, and concludes.

A driver offers it each task with `accepts`, does any training itself, and hands back the arrays. Any task
may come twice or late, after a restart on either side. Everything is stored before its answer is returned.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from .. import messages
from ..buffers import changes_in, refill
from ..errors import ProtocolError, RefusedError, SignatureError, UsageError
from ..evidence.chain import Tally, contribution_of, notice_of
from ..evidence.members import Roster
from ..evidence.proof import Proof
from ..evidence.receipt import Claim
from ..evidence.verdict import MOST_UNEXPLAINED, Verdict
from ..layout import Layout, Vector, norm
from ..lifecycle import Phase
from ..progress import raise_if_cancelled, report_progress
from . import attempts, checks, rescaling
from .attestor import Attestor, refusing
from .conclusions import MarkerRules, alarm_level
from .detector import Detection, Detector
from .judging import Judge, Momenta
from .shortfall import weighed
from .state import DataMetrics, Evidence, FederationInfo, MemberState, Observation
from .tracer import Trace, Tracer

log = logging.getLogger(__name__)

_MOST_WEIGHINGS = 256
"""In one case. Each answer tells the server one bit about the tracer."""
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
        self.name, self._attestor = self._settings.name, Attestor(state)
        self._checked: tuple[messages.Work, Tally] | None = None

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
        federation = self._state.federation() if has_case else None
        tally, segment = self._state.tally(), self._state.segment()
        notice = federation and self._state.signing_key().sign(notice_of(federation.server_key, segment))
        return messages.MemberStatus(
            head=tally.head if tally else None,
            signed_notice=notice,
            name=self.name,
            notice=has_case and not request,
            ask_at=min((each for each in rounds if each), default=None),
            joined=self._state.has_joined(),
            segment=segment,
            withdraws=has_case and bool(request),
            retrain=self._state.attempt_to_retrain(),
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
        # A leaver that returns takes none: the server knows by now that it will check a proof.
        if not self._state.has_roster() and self._has_contributed() and not self._state.findings():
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
        if task.no_proof and self._settings.require_proof:
            why = f"This client has --require-proof, and would get none: {task.no_proof!r:.300}"
            raise RefusedError(why, "Ask the operator for unwind or rt, under fedavg, krum or the median.")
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
        """A node can only reply, so a notice rides on its reply to this task. A leaver may begin again."""
        if self._state.phase() != Phase.MEMBER:
            attempts.take_up(self._state, task)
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
            promised = self.federation.config.unlearning.checking_rounds + 1
            size = max(map(norm, self._state.sums()), default=0)
            self._state.evidence.put(Evidence(promised=promised, sum_norm=size))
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
        state = self._state
        phase = state.phase()
        following = checks.phase_after(task, phase, state.segment(), state.is_withdrawing(), state.attempt())
        if following and isinstance(task, messages.Work):
            self._checked = task, self._attestor.checked(task, model)
        elif following and isinstance(task, messages.Deliver):
            if task.proof.after:
                raise ProtocolError("Its proof lacks the first links.")
            self._attestor.keep(task.proof, self._attestor.checked(task, model))
        if following and following != phase:
            self._state.phase.put(following)
        return following is not None

    def share_of_round(self, task: messages.Train | messages.Calibrate) -> float:
        """How much of a round's training the task gets."""
        is_short = isinstance(task, messages.Calibrate) or self._norms_for(task)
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
        tally, norms, config = self._tally_for(task), self._norms_for(task), self.federation.config
        is_plain = isinstance(task, messages.Train) and not norms and not tally.unproven
        own_norms = (
            rescaling.tensor_norms(update, self.layout) if is_plain and self.federation.scales_updates else ()
        )
        with np.errstate(over="ignore", invalid="ignore"):
            if norms:
                is_traced = tally.unproven and self._settings.tracer
                rescaling.scale_to(
                    rescaling.without_tracer(norms, self.layout) if is_traced else norms, update, self.layout
                )
            if isinstance(task, messages.Train) and task.refills:
                refill(update, model, self.layout, self._state.irregular_norms(), config.federation.server_lr)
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
                self._state.put_trace(Trace(task.round, amplitude, is_marking, not tally.unproven))
            self._attestor.keep(task.proof, tally)
            # A fork with a made-up witness is in no later proof, and must not leave norms behind.
            if own_norms and not self._state.strangers_among(self._state.strangers_seen()):
                self._state.norms_in(task.round).put(list(own_norms))
            is_attested = isinstance(task, messages.Train | messages.Mark)
            at_hand = self._attestor.keep_term(task, tally, update, samples) if is_attested else None
        if isinstance(task, messages.Mark):
            self._tell(f"Marking with {self._settings.marker} in round {task.round}.")
        elif isinstance(task, messages.LastUpload):
            what = "gradient ascent" if task.of == "ascent" else f"last {task.of}"
            self._tell(f"Sending the {what} that the server's method asks for.")
        answer = partial(messages.Update, round=task.round, generation=task.generation, samples=samples)
        return answer(marking_complete=ends_marking, sum=at_hand)

    def attest(self, task: messages.Attest, packed: Vector | None) -> messages.Attested | messages.Noted:
        """In any phase: a leaver's last update may still be in this round, and it witnesses its own case."""
        return self._attestor.attest(task, packed)

    def weigh(self, task: messages.Weigh, packed: Vector) -> messages.Noted:
        """Measure how much of the leaver's sum a model holds. The verdict checks both against the chain."""
        state, earlier = self._state, self._state.weighings()
        is_due = state.phase() not in (Phase.MEMBER, Phase.LEFT) and len(earlier) < _MOST_WEIGHINGS
        with refusing():
            weighing = weighed(state, task, packed, self._tracer_of(state.segment())) if is_due else None
        raise_if_cancelled()
        if weighing and weighing not in earlier:
            state.weighings.put([*earlier, weighing])
        return messages.Noted(falls_short=bool(weighing and weighing.shortfall > MOST_UNEXPLAINED))

    def wants_all_metrics(self, task: messages.Show) -> bool:
        is_last = task.stage == "check" and task.index == self._state.evidence().promised - 1
        return is_last or task.stage == "baseline"

    def observe(self, task: messages.Show, model: Vector, metrics: DataMetrics) -> None:
        seen = self._examine(task, model, metrics)
        # That may have taken long, and another run may have the state by now.
        raise_if_cancelled()
        with self._state.transaction(), self._state.editing_evidence() as evidence:
            if task.attempt > 1 and task.stage != "check":
                if task.stage == "baseline" and not evidence.baseline:
                    evidence.baseline = seen
            elif task.stage == "notice":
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

    def missed_model(self, task: messages.Close, model: Vector) -> messages.Show | None:
        """How to test a model that comes with a claim, unless that has been done."""
        state, (claim, segment) = self._state, self._claim_in(task)
        is_current = claim and (segment, claim.attempt) == (state.segment(), state.attempt())
        if not (claim and is_current) or state.phase() in (Phase.MEMBER, Phase.LEFT):
            return None
        evidence, digest = state.evidence(), claim.model_after
        if (evidence.last and evidence.last.digest == digest) or self.layout.digest(model) != digest:
            return None
        return messages.Show(
            stage="check",
            round=claim.closed_at_round,
            generation=0,
            index=evidence.promised - 1,
            segment=segment,
            attempt=claim.attempt,
        )

    def closed_by(self, task: messages.Close) -> MemberState:
        """The case, and the attempt, that a claim is about. One may come again long after its verdict."""
        claim, segment = self._claim_in(task)
        case = self._state.segments()[segment - 1]
        return (claim and claim.attempt == 1 and case.first_attempt()) or case

    def conclude(self, task: messages.Close, marker: MarkerRules | None, momenta: Momenta) -> messages.Judged:
        """Judge and sign, once.

        A claim that is not this server's, about this member and this case, counts as none.
        """
        claim, number = self._claim_in(task)
        case = self.closed_by(task)
        is_withdrawal = case.is_withdrawing()
        about = claim and (claim.is_withdrawal, claim.segment if is_withdrawal else number, claim.attempt)
        if about and about != (is_withdrawal, number, case.attempt()):
            log.warning("The server's claim is about another case than this client's.")
            claim = None
        if case.phase() == Phase.MEMBER:
            cause = f"The server has closed a case for {self.name}, and {self._state.path} has no notice."
            fix = "Use the newer folder or, to take the claim with this one, repeat --leave or --withdraw."
            raise RefusedError(f"{cause} {_RESTORED}", fix)
        # Judged inside it, since another process may add to a withdrawal until it has its verdict.
        with self._state.transaction():
            if (receipt := case.receipt()) is None:
                judge = Judge(case, marker, momenta, task if claim else messages.Close(claim=None))
                receipt = judge.sign(findings := judge.findings())
                case.phase.put(Phase.LEFT)
                case.term.put(None)
                case.drop_sums()
                if findings.verdict.proof.every_round:
                    case.note_erased([contribution_of(self._attestor.me.key, number)])
                if is_withdrawal:
                    self._tell(f"Withdrawal {number} has its verdict: {findings.verdict.headline()}.")
                elif not attempts.is_still_owed(claim, findings.verdict):
                    case.wants_retraining.put(None)
            if claim and task.is_reopened and case is self._state and case.attempt() == 1:
                case.wants_retraining.put(True)
            if is_withdrawal and number == self._state.segment():
                self._state.begin_next_segment()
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
        self,
        model: Vector,
        metrics: DataMetrics,
        marker: MarkerRules | None,
        momenta: Momenta,
        proof: Proof | None = None,
    ) -> Verdict:
        """Test any later model, for a `case_to_check`. The case's own verdict stays as it is."""
        seen = self._examine(messages.Show(stage="check", round=0, generation=0), model, metrics)
        return Judge(self._state, marker, momenta).verdict_on(seen, model, proof)

    def detect(self, model: Vector, reference: Observation | None = None) -> Detection | None:
        return self._detections(model, reference, [self._state])[0]

    def _tracer_of(self, segment: int) -> Tracer:
        purpose = "tracer" if segment == 1 else f"tracer of segment {segment}"
        return Tracer(self._state.secret_for(purpose), self.layout.weights)

    def _tally_for(self, task: messages.Work) -> Tally:
        assert self._checked and self._checked[0] is task, "Only a task that was accepted may be worked on."
        return self._checked[1]

    def _norms_for(self, task: messages.Work) -> Sequence[float] | None:
        own = self._state.norms_in(task.round)() if self.federation.scales_updates else None
        return checks.checked_norms(task, self._tally_for(task), self._attestor.me, own)

    def _has_contributed(self) -> bool:
        return bool(self._state.traces() or self._state.segment() > 1 or self._state.sent_untraced())

    def _keep_roster(self, roster: Roster | None) -> None:
        """A server that shows none now cannot show a longer one later."""
        if not self._state.has_roster():
            self._state.roster.put(roster or {})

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
