"""Carries the server's tasks to the verifier and the trainer. Any process can do so for any client."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from flwr.app import ArrayRecord, Message

from ..core import messages
from ..core.errors import ProtocolError, RefusedError, TaskError, UsageError, VerifiError
from ..core.evidence.next_step import next_step
from ..core.evidence.proof import Proof
from ..core.evidence.verdict import Verdict
from ..core.layout import Vector
from ..core.lifecycle import Phase
from ..core.member.checks import LacksLinksError, NotFiniteError
from ..core.member.verifier import Verifier, case_to_check
from ..core.messages import Answer, Noted, Reply, TaskMessage
from ..core.seeds import blas_threads
from ..learning.user_code import advice_on, in_one_line
from ..learning.weights_file import read_weights
from ..transport.wire import failure_reply, from_arrays, pack, rejection_of, to_view, unpack
from .outputs import close_case, keep_copy, write_first_attempt, write_outputs
from .progress_log import ProgressLogger
from .state import REMINDER_SECONDS, ClientState
from .trainer import Trainer, TrainingRuntime

log = logging.getLogger(__name__)

MOST_FAILURES = 8
"""In a row. The server's pauses spread these over about a quarter of a minute."""

Response = tuple[Answer, Vector | None]


@dataclass
class ClientDriver:
    """Answers the server for the client in one folder, which it opens anew for each message."""

    folder: Path
    runtime: TrainingRuntime
    durable: bool = True
    writes_report: bool = True
    """A client that writes none serves no person, and asks for no copy of the model either."""
    progress: ProgressLogger | None = None
    only_withdraws: bool = False
    """Then it is finished once it has its verdict and has caught up."""
    finished: bool = False
    """True once there is nothing more to say: the client has left, or the server is done."""
    _quiet_since: float = field(default_factory=time.monotonic)

    def answer(self, message: Message) -> Message:
        with self.opened():
            had_roster = self._state.has_roster()
            try:
                request, arrays = unpack(message, TaskMessage)
                answer, vector = self._respond(request.task, arrays)
            except LacksLinksError:
                answer, vector = Noted(lacks_links=True), None
            except ProtocolError as error:
                log.warning("%s rejected a task from the server. %s", self._name, error)
                return rejection_of(message, str(error))
            status = self._verifier.status()
            # A Flower app hands out its model itself.
            if self.writes_report and not self._state.settings().in_flower_app:
                status = status.model_copy(update={"wants_model": True, "model": self._state.held_model()})
            reply = Reply(status=status, answer=answer)
            if self.only_withdraws and not (self._state.withdrawal_request() or self._state.is_leaving()):
                self.finished |= not getattr(request.task, "catching_up", True)
            if self.progress:
                self.progress.tell(self._state, request.task, reply, had_roster=had_roster)
        return Message(pack(reply, None if vector is None else to_view(vector)), reply_to=message)

    def conclude_alone(self) -> None:
        """End an open case without the server's claim."""
        with self.opened():
            if not self._state.is_withdrawing():
                self._state.wants_retraining.put(None)
            self._conclude(messages.Close(claim=None))

    def check(self, model_file: Path, withdrawal: int | None = None, proof: Proof | None = None) -> Verdict:
        """Test any later model, by its proof and for the tracer. The case's own verdict stays as it is."""
        with self.opened():
            verifier = Verifier(case_to_check(self._state, withdrawal))
            trainer = self._judging_trainer()
            model = read_weights(model_file, trainer.layout)
            metrics = trainer.metrics_of(model, fully=True)
            with blas_threads(trainer.config.training.threads):
                return verifier.check(model, metrics, trainer.marker, trainer.momenta, proof)

    def judge_again(self) -> list[Verdict]:
        """Sign anew the verdicts that the member's settings now change, and return those."""
        with self.opened():
            return self._judge_again()

    @contextmanager
    def opened(self) -> Iterator[tuple[ClientState, Verifier]]:
        with ClientState(self.folder, durable=self.durable) as self._state:
            self._verifier = Verifier(self._state)
            self._name = self._verifier.name
            yield self._state, self._verifier

    def give_notice_if_due(self, task: messages.ServerTask) -> None:
        """The folder must be `opened`."""
        self._verifier.give_notice_if_due(task, self._check_new_marker)

    def _respond(self, task: messages.AnyServerTask, arrays: ArrayRecord | None) -> Response:
        if isinstance(task, messages.Greet):
            return self._greet(task), None
        if isinstance(task, messages.Welcome):
            return self._join(task, arrays), None
        if isinstance(task, messages.Farewell):
            self.finished = True
            if task.refusal:
                raise RefusedError(f"The server refused this client: {task.refusal!r:.400}")
            return Noted(), None
        layout = self._verifier.layout
        self.give_notice_if_due(task)
        if isinstance(task, messages.Poll):
            self._remind_of_case()
            return Noted(), None
        self._quiet_since = time.monotonic()
        if isinstance(task, messages.Attest):
            with blas_threads(1):
                return self._verifier.attest(task, from_arrays(arrays) if arrays else None), None
        if isinstance(task, messages.Weigh):
            with blas_threads(self._verifier.federation.config.training.threads):
                return self._verifier.weigh(task, from_arrays(arrays)), None
        if isinstance(task, messages.Close) and not arrays:
            return self._conclude(task), None
        omits_frozen = bool(layout.frozen) and len(from_arrays(arrays)) == layout.unfrozen_size
        model = from_arrays(arrays, layout.unfrozen_size if omits_frozen else layout.size)
        if omits_frozen:
            model = layout.with_frozen(model, self._state.first_model())
        if isinstance(task, messages.Close):
            if missed := self._verifier.missed_model(task, model):
                with suppress(ProtocolError):
                    self._work(missed, model)
            return self._conclude(task), None
        answer, update = (self._verifier.accepts(task, model) and self._work(task, model)) or (Noted(), None)
        return answer, layout.without_frozen(update) if omits_frozen and update is not None else update

    def _work(self, task: messages.ServerTask, model: Vector) -> Response | None:
        """None has nothing to add, or declines the task."""
        if isinstance(task, messages.Deliver):
            keep_copy(self._state, model, task, durable=self.durable)
            return None
        trainer = self._trainer()
        marking = trainer.marking
        match task:
            case messages.Train() | messages.Calibrate():
                if marking and isinstance(task, messages.Train):
                    marking.observe(model, task.round, task.generation)
                log.debug("%s trains in round %d.", self._name, task.round)
                fraction = self._verifier.share_of_round(task)
                return self._protected(task, model, *trainer.train(model, task.trains_as, fraction))
            case messages.Evaluate():
                return trainer.score(model, on_training_set=task.on_training_set) or Noted(), None
            case messages.Mark():
                with _declining_on_failure(self._name):
                    if marking:
                        return self._protected(task, model, *marking.mark(model, task.round))
                    return self._protected(
                        task, model, *trainer.train(model, task.trains_as), ends_marking=True
                    )
            case messages.LastUpload():
                with _declining_on_failure(self._name):
                    if task.of not in ("ascent", "mask"):
                        return self._protected(task, model, *trainer.train(model, task.trains_as))
                    result = marking and (marking.ascend if task.of == "ascent" else marking.mask)(model)
                    return self._protected(task, model, *result) if result else None
            case messages.Show():
                metrics = trainer.metrics_of(model, fully=self._verifier.wants_all_metrics(task))
                with blas_threads(trainer.config.training.threads):
                    self._verifier.observe(task, model, metrics)
        return None

    def _protected(
        self, task: messages.Work, model: Vector, update: Vector, samples: int, ends_marking: bool = False
    ) -> Response:
        try:
            return self._verifier.protect(task, model, update, samples, ends_marking=ends_marking), update
        except NotFiniteError as error:
            log.warning("%s has no update in round %d. %s", self._name, task.round, error)
            return Noted(not_finite=True), None

    def _greet(self, task: messages.Greet) -> messages.Hello:
        self._verifier.recognise(task)
        settings, layout = self._state.settings(), None
        if self._state.has_joined():
            # A Flower node takes what it accepts from its configuration.
            self._judge_again()
            self._check_new_marker()
            self.give_notice_if_due(task)
            layout = self._verifier.layout
            # A leaver needs no task, and may have deleted its data.
            if not self._state.is_leaving():
                self._trainer().check_task()
        elif own := self.runtime.own_task(settings, task.config):
            layout = own.layout
        has_task = self.runtime.has_task(settings)
        about: dict[str, object] = {"has_task": has_task, "base": layout and layout.base}
        about["frozen"] = layout.frozen if layout else ()
        if task.wants_schema and not has_task:
            about["data_schema"] = self.runtime.data.whole(settings, task.config, None).schema
        return self._verifier.hello(task).model_copy(update=about)

    def _join(self, task: messages.Welcome, arrays: ArrayRecord | None) -> Answer:
        federation, layout = self._verifier.offered(task), task.layout
        first_model = from_arrays(arrays, layout.unfrozen_size if task.frozen_sha256 else layout.size)
        trainer = Trainer(self._state, self.runtime, federation)
        if task.frozen_sha256:
            own = trainer.first_model()
            if layout.frozen_digest(own) != task.frozen_sha256:
                log.warning(
                    "%s has other frozen weights than the server, and takes the server's.", self._name
                )
                return messages.LacksFrozen()
            first_model = layout.with_frozen(first_model, own)
        samples = trainer.check_fitness(first_model)
        with self._state.transaction():
            self._verifier.join(federation, first_model)
        self._verifier.examine_first_model(trainer.can_make)
        log.debug("%s has joined.", self._name)
        return messages.Ready(samples=samples)

    def _conclude(self, task: messages.Close) -> messages.Judged:
        trainer = self._judging_trainer()
        if trainer.marking and not self._state.receipt():
            trainer.marking.warn_of_unread_options()
        # A claim may come again, long after the server has sent a newer model.
        is_current = self._verifier.closed_by(task) is self._state
        segment, is_new = self._state.segment(), is_current and not self._state.receipt()
        with blas_threads(1):
            judged = self._verifier.conclude(task, trainer.marker, trainer.momenta)
        case = self._state.segments()[segment - 1] if is_current else self._verifier.closed_by(task)
        if is_current:
            write_first_attempt(case, report=self.writes_report, durable=self.durable)
            close_case(self._state, case, durable=self.durable)
        write_outputs(case, report=self.writes_report, durable=self.durable)
        goes_on, verdict = self._state.wants_retraining() and case is self._state, case.verdict()
        self.finished |= case is self._state and not goes_on
        if is_new and verdict and goes_on:
            log.info(
                "%s: the first attempt ended in '%s'. A retraining follows.", self._name, verdict.verdict
            )
        elif is_new and verdict and (step := next_step(verdict, self.folder)):
            log.info("%s is '%s'. %s", verdict.subject, verdict.verdict, step.in_words())
        return judged

    def _judge_again(self) -> list[Verdict]:
        trainer = self._judging_trainer()
        if not self._state.owes_new_verdicts():
            return []
        with blas_threads(1):
            changed = self._verifier.judge_again(trainer.marker, trainer.momenta)
        for case in changed:
            write_outputs(case, report=self.writes_report, durable=self.durable)
        return [verdict for case in changed if (verdict := case.verdict())]

    def _check_new_marker(self) -> None:
        """One that was chosen after joining must be refused while it can still be changed."""
        if self._state.has_new_marker():
            self._trainer().check_fitness(self._state.first_model())
            self._state.has_new_marker.put(False)

    def _remind_of_case(self) -> None:
        if time.monotonic() > self._quiet_since + REMINDER_SECONDS and self._state.phase() != Phase.MEMBER:
            self._quiet_since = time.monotonic()
            log.info("%s: still waiting for the server. Last step: %s", self._name, self._state.progress())

    def _judging_trainer(self) -> Trainer:
        """It first sees whether the member can make the first model, unless that is known."""
        trainer = self._trainer()
        self._verifier.examine_first_model(trainer.can_make)
        return trainer

    def _trainer(self) -> Trainer:
        return Trainer(self._state, self.runtime, self._verifier.federation)


def guarded(name: str, answer: Callable[[Message], Message]) -> Callable[[Message], Message]:
    """Answers for a client also when it fails, and stops it with advice once it keeps failing."""
    failures: Counter[str] = Counter()

    def try_answering(message: Message) -> Message:
        # By type of message, since a client that cannot train still answers polls.
        kind = message.metadata.message_type
        try:
            reply = answer(message)
        except Exception as error:
            if isinstance(error, VerifiError) and not (isinstance(error, TaskError) and error.may_pass):
                raise
            cause = f". {error.cause}" if isinstance(error, TaskError) else f" ({in_one_line(error)})."
            failures[kind] += 1
            log.warning("%s failed on a task%s", name, cause.rstrip())
            log.debug("Where it failed:", exc_info=True)
            if failures[kind] >= MOST_FAILURES:
                raise (TaskError if isinstance(error, TaskError) else VerifiError)(
                    f"{name} stops after {MOST_FAILURES} failures in a row{cause}",
                    f"{advice_on(error)} Then start it again: it is still a member.",
                ) from error
            return failure_reply(message, error)
        del failures[kind]
        return reply

    return try_answering


@contextmanager
def _declining_on_failure(name: str) -> Iterator[None]:
    """A leaver may have deleted its data, or lack the memory to mark. Its case goes on without the task."""
    try:
        yield
    except TaskError as error:
        log.warning("%s declines a task of its case. %s", name, error.cause)
    except UsageError as error:
        log.warning("%s goes on without its data. %s If it has moved, give --data.", name, error.cause)
    except VerifiError:
        raise
    except Exception as error:
        log.warning("%s declines a task of its case, which failed (%s).", name, in_one_line(error))
        log.debug("Where it failed:", exc_info=True)
