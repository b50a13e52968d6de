"""The mod's work: carries a node's messages to the verifier, and those of the app on to the app."""

import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from flwr.app import ConfigRecord, Context, Message, MessageType, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common import Code, EvaluateRes, FitRes, Parameters, Status
from flwr.common.constant import MessageTypeLegacy
from flwr.compat.common import recorddict_compat as compat
from pydantic import ConfigDict

from ..client.flower_node import NodeConfig, leaving_round, node_driver, reply_after
from ..client.state import ClientSettings, ClientState, is_client_folder
from ..core.errors import ProtocolError, UsageError, VerifiError
from ..core.lifecycle import Phase
from ..core.member.verifier import Verifier
from ..core.messages import Train
from ..core.seeds import derive_seed
from ..storage.folder import database_of
from ..transport.flower_runtime import log_to_flower
from ..transport.wire import array_records, with_content, with_plain_bytes
from .arrays import OutgoingUpdate, model_in, sent_model
from .envelope import AppReply, AppRequest, checksum_of, enclose, take_out
from .node_state import remembers_models, watching
from .treatment import SECURE_AGGREGATION

log = logging.getLogger(__name__)

_SECAGG_RECORD = "secaggplus_configs"
_CLIPPING_KEYS = ("clipping_norm", "dpfedavg_clip_norm")
_MOST_SAMPLES = 2**31 - 1
_FOR_ALL_SIMULATED = ("verifi-tracer", "verifi-require-proof", "verifi-members", "verifi-accept")

Answer = Callable[[Message], Message]


class _AppNode(NodeConfig):
    """Reads VeriFi's keys, which have a prefix among the app's own."""

    model_config = ConfigDict(alias_generator=lambda name: f"verifi-{name.replace('_', '-')}")


def answer(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    log_to_flower(among_its_lines=True)

    def app(asked: Message) -> Message:
        task = request and request.task
        with watching(context, task.generation if isinstance(task, Train) else None):
            return call_next(asked, context)

    try:
        request, content = take_out(message.content, AppRequest)
        if request is None and "verifi" not in content:
            _refuse_unless_harmless(message, context)
            return call_next(message, context)
        with node_driver(*_node_of(context)) as driver:
            if request is None:
                return with_plain_bytes(driver.answer(message))
            with driver.opened() as (state, verifier):
                driver.give_notice_if_due(request.task)
                return _carry(state, verifier, request, with_content(message, content), app, context)
    except VerifiError as error:
        return reply_after(error, message)


def _node_of(context: Context) -> tuple[Path, ClientSettings]:
    config = context.node_config
    given: dict[str, object] = {key: config[key] for key in config if key.startswith("verifi")}
    # A node with a name may use its partition-id for anything.
    if "verifi-name" not in given and "partition-id" in config:
        given["partition-id"] = config["partition-id"]
    node = _AppNode.read(given, "the node's configuration")
    name, run = node.member_name(), context.run_config
    if not node.state:
        # Simulated nodes have no configuration of their own, and `run_simulation` has none for the run.
        if not (parent := run.get("verifi-state") or os.environ.get("VERIFI_STATE")):
            raise UsageError(
                f"{name} has no state folder.",
                "Put verifi-state='/a/folder' in --node-config or, in a simulation, in the run's "
                "configuration.",
            )
        leave_at = leaving_round(str(run.get("verifi-leave", "")), name, "verifi-leave")
        shared = {"verifi-leave-at": leave_at} | {key: run[key] for key in _FOR_ALL_SIMULATED if key in run}
        given["verifi-state"] = str(Path(str(parent), name))
        node = _AppNode.read(shared | given, "the run's configuration")
    folder = Path(node.state).expanduser().absolute()
    if database_of(folder, "server").exists():
        raise UsageError(f"{folder} is the server's state folder.", "Give this node a folder of its own.")
    return folder, node.settings("docs/flower-app.md", in_flower_app=True, marker="none")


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
        folder, settings = _node_of(context)
    except UsageError:
        return  # The greeting will report that.
    if message.metadata.message_type != MessageTypeLegacy.GET_PROPERTIES and is_client_folder(folder):
        with ClientState(folder) as state:
            if state.phase() != Phase.MEMBER:
                raise UsageError(f"{settings.name} has given notice, so its data is not used.")
    if message.metadata.message_type == MessageTypeLegacy.GET_PARAMETERS:
        # A legacy server without a model asks a node for one, and the node's verdict must say so.
        with node_driver(folder, settings), ClientState(folder) as state:
            if not state.has_joined():
                state.gave_first_model.put(True)


def _carry(
    state: ClientState,
    verifier: Verifier,
    request: AppRequest,
    message: Message,
    app: Answer,
    context: Context,
) -> Message:
    """Do the task that rides on one of the app's own messages."""
    if verifier.status().has_case:
        return _without_the_app(message, verifier)
    if not isinstance(task := request.task, Train):
        return _with(app(message), AppReply(status=verifier.status()))
    seed = derive_seed(state.secret_for("rounding").hex(), task.round)
    try:
        return _train(verifier, task, request, seed, message, app, context)
    except ProtocolError as error:
        return _without_the_app(message, verifier, str(error)[:1000])


def _train(
    verifier: Verifier,
    task: Train,
    request: AppRequest,
    seed: int,
    message: Message,
    app: Answer,
    context: Context,
) -> Message:
    layout = verifier.layout
    # The app may consume its message.
    key, arrays = model_in(message, request.model_key)
    model, others = sent_model(arrays, layout), array_records(message).keys() - {key}
    bound = min(_numbers_in(message, ConfigRecord, *_CLIPPING_KEYS), default=None)
    verifier.accepts(task, model)
    try:
        reply = app(message)
    except KeyError as error:
        if error.args != (_SECAGG_RECORD,):
            raise
        return _without_the_app(message, verifier, " ".join(SECURE_AGGREGATION))
    if reply.has_error():
        return reply
    try:
        key, arrays = model_in(reply, key, others)
        outgoing = OutgoingUpdate(arrays, model, layout, bound)
    except ProtocolError as error:
        return _without_the_app(message, verifier, f"The app's reply is no update to the model. {error}")
    # If the strategy uses any other weight, the server finds that the step is not the sum that it expects.
    weight = next(iter(_numbers_in(reply, MetricRecord, request.weighted_by)), 1)
    samples = min(_MOST_SAMPLES, max(1, round(weight)))
    update, finish = outgoing.vector, partial(outgoing.finish, seed=seed)
    answered = verifier.protect(task, model, update, samples, as_sent=finish)
    ours = AppReply(
        status=verifier.status(),
        update=answered,
        checksum=checksum_of(update),
        has_weight=weight > 0,
        remembers=remembers_models(context.state),
    )
    return _with(with_content(reply, RecordDict({**reply.content, key: outgoing.arrays})), ours)


def _with(reply: Message, ours: AppReply) -> Message:
    return reply if reply.has_error() else with_content(reply, enclose(reply.content, ours))


def _without_the_app(message: Message, verifier: Verifier, fault: str | None = None) -> Message:
    """Flower's legacy server parses a reply before any strategy sees it."""
    if fault:
        log.error("%s", fault)
    content, status = RecordDict(), Status(Code.OK, "")
    if "fitins.config" in message.content:
        content = compat.fitres_to_recorddict(FitRes(status, Parameters([], ""), 0, {}), keep_input=True)
    elif "evaluateins.config" in message.content:
        content = compat.evaluateres_to_recorddict(EvaluateRes(status, 0.0, 0, {}))
    ours = AppReply(status=verifier.status(), fault=fault)
    return Message(enclose(content, ours), reply_to=message)


def _numbers_in(message: Message, kind: type[ConfigRecord | MetricRecord], *keys: str) -> list[float]:
    values = (each.get(key) for each in message.content.values() if isinstance(each, kind) for key in keys)
    return [value for value in values if isinstance(value, int | float) and 0 <= value < float("inf")]
