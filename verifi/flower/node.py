"""The mod's work: carries a node's messages to the verifier, and those of the app on to the app."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from flwr.app import ConfigRecord, Context, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common import Code, EvaluateRes, FitRes, Parameters, Status
from flwr.common.constant import MessageTypeLegacy
from flwr.compat.common import recorddict_compat as compat

from ..client.driver import ClientDriver
from ..client.flower_node import lock_for_message, reply_after, settle_node
from ..client.progress_log import ProgressLogger
from ..client.runtime import TrainingRuntime
from ..client.state import ClientSettings, ClientState, is_client_folder
from ..core.errors import ProtocolError, UsageError, VerifiError
from ..core.lifecycle import Phase
from ..core.member.checks import check_model
from ..core.messages import Train
from ..core.seeds import derive_seed
from ..data.repeatability import blas_threads
from ..transport.flower import with_content
from ..transport.flower_runtime import log_to_flower
from ..transport.wire import with_plain_bytes
from .arrays import model_in, read_arrays, vector_of
from .envelope import AppReply, AppRequest, checksum_of, enclose, take_out
from .node_settings import node_of
from .treatment import SECURE_AGGREGATION
from .update import OutgoingUpdate

log = logging.getLogger(__name__)

_SECAGG_RECORD = "secaggplus_configs"
_CLIPPING_KEYS = ("clipping_norm", "dpfedavg_clip_norm")
_MOST_SAMPLES = 2**31 - 1

_progress = ProgressLogger(alone=False)

Answer = Callable[[Message], Message]


def answer(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    log_to_flower(among_its_lines=True)

    def app(request: Message) -> Message:
        return call_next(request, context)

    try:
        request, content = take_out(message.content, AppRequest)
        if request is None and "verifi" not in content:
            _refuse_unless_harmless(message, context)
            return app(message)
        folder, settings = node_of(context)
        with lock_for_message(folder):
            settle_node(folder, settings)
            driver = _NodeDriver(folder, TrainingRuntime(), progress=_progress)
            if request is None:
                return with_plain_bytes(driver.answer(message))
            return driver.carry(request, with_content(message, content), app)
    except VerifiError as error:
        return reply_after(error, message)


def _refuse_unless_harmless(message: Message, context: Context) -> None:
    """For a message that did not come through the wrapper. An update without a tracer must never go out."""
    if _SECAGG_RECORD in message.content:
        raise UsageError(*SECURE_AGGREGATION)
    if message.metadata.message_type.partition(".")[0] == MessageType.TRAIN:
        raise UsageError(
            "This node runs verifi_mod, and was asked to train by a strategy that VeriFi does not wrap.",
            "In the ServerApp, use verifi.flower.Unlearning(strategy, state=...).",
        )
    try:
        folder, settings = node_of(context)
    except UsageError:
        return  # The greeting will report that.
    if message.metadata.message_type != MessageTypeLegacy.GET_PROPERTIES and is_client_folder(folder):
        with ClientState(folder) as state:
            if state.phase() != Phase.MEMBER:
                raise UsageError(f"{settings.name} has given notice, so its data is not used.")
    if message.metadata.message_type == MessageTypeLegacy.GET_PARAMETERS:
        _note_if_first_model(folder, settings)


def _note_if_first_model(folder: Path, settings: ClientSettings) -> None:
    """A legacy server without a model asks a node for one, and the node's verdict must say so."""
    with lock_for_message(folder):
        settle_node(folder, settings)
        with ClientState(folder) as state:
            if not state.has_joined():
                state.store.put_record("gave-first-model", True)


class _NodeDriver(ClientDriver):
    """Adds to a client's driver the tasks that ride on the app's own messages."""

    def carry(self, request: AppRequest, message: Message, app: Answer) -> Message:
        with self._opened():
            self._give_notice_if_due(request.task)
            if self._verifier.status().has_case:
                return self._without_the_app(message)
            if isinstance(request.task, Train):
                try:
                    return self._train(request.task, request.weighted_by, message, app)
                except ProtocolError as error:
                    return self._without_the_app(message, fault=str(error)[:1000])
            return self._with(app(message), AppReply(status=self._verifier.status()))

    def _train(self, task: Train, weighted_by: str, message: Message, app: Answer) -> Message:
        verifier, layout = self._verifier, self._verifier.layout
        # The app may consume its message.
        model, bound = vector_of(read_arrays(model_in(message)[1]), layout), _clipping_norm_in(message)
        check_model(model)
        try:
            reply = app(message)
        except KeyError as error:
            if error.args != (_SECAGG_RECORD,):
                raise
            return self._without_the_app(message, fault=" ".join(SECURE_AGGREGATION))
        if reply.has_error():
            return reply
        try:
            key, arrays = model_in(reply)
            outgoing = OutgoingUpdate(arrays, model, layout, bound)
        except ProtocolError as error:
            return self._without_the_app(message, fault=f"The app's reply is no update to the model. {error}")
        weight, update = _weight_in(reply, weighted_by), outgoing.vector
        finish = partial(
            outgoing.finish, seed=derive_seed(self._state.secret_for("rounding").hex(), task.round)
        )
        # A sketch is too small a product to share, and idle BLAS threads would spin beside the training.
        with blas_threads(1):
            answered = verifier.protect(task, model, update, max(1, weight), as_sent=finish)
        ours = AppReply(
            status=verifier.status(), update=answered, checksum=checksum_of(update), has_weight=weight > 0
        )
        return self._with(with_content(reply, RecordDict({**reply.content, key: outgoing.arrays})), ours)

    def _with(self, reply: Message, ours: AppReply) -> Message:
        return reply if reply.has_error() else with_content(reply, enclose(reply.content, ours))

    def _without_the_app(self, message: Message, fault: str | None = None) -> Message:
        """Flower's legacy server parses a reply before any strategy sees it."""
        if fault:
            log.error("%s", fault)
        content, status = RecordDict(), Status(Code.OK, "")
        if "fitins.config" in message.content:
            content = compat.fitres_to_recorddict(FitRes(status, Parameters([], ""), 0, {}), keep_input=True)
        elif "evaluateins.config" in message.content:
            content = compat.evaluateres_to_recorddict(EvaluateRes(status, 0.0, 0, {}))
        ours = AppReply(status=self._verifier.status(), fault=fault)
        return Message(enclose(content, ours), reply_to=message)


def _numbers_under(key: str, message: Message, kind: type[ConfigRecord | MetricRecord]) -> list[float]:
    values = (record.get(key) for record in message.content.values() if isinstance(record, kind))
    return [value for value in values if isinstance(value, int | float) and 0 <= value < float("inf")]


def _clipping_norm_in(message: Message) -> float | None:
    return min(
        (norm for key in _CLIPPING_KEYS for norm in _numbers_under(key, message, ConfigRecord)), default=None
    )


def _weight_in(reply: Message, key: str) -> int:
    """If the strategy uses any other, the server finds that the step is not the sum that it expects."""
    weight = next(iter(_numbers_under(key, reply, MetricRecord)), 1)
    return min(_MOST_SAMPLES, max(1, round(weight))) if weight else 0
