"""Makes the federation's task, tries it, and stores its model as the first if there is none yet."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..core.config import Config
from ..core.description import LocalModelInfo
from ..core.errors import ConfigError, DataError, UsageError
from ..core.layout import TASK_SCHEMA, Layout, Schema, Vector
from ..core.record import few_of
from ..core.scores import Scores, scores_of
from ..core.seeds import first_model_seed, repeatable
from ..data.account import nearly_alike, table_in_words
from ..data.merging import merge_schemas
from ..data.schemas import name_key
from ..learning.task import MakeTask, Place
from ..learning.task_runner import run_own_task
from ..learning.task_spec import TaskSpec
from ..learning.user_code import NamedTask
from ..learning.weights_file import read_weights
from .evaluation import Score
from .state import ServerState

log = logging.getLogger(__name__)

_HIGHEST_ADAMW_RATE = 0.01


def own_task_of(state: ServerState, spec: TaskSpec) -> MakeTask | None:
    """The one that this start was given, or else the one that `--task` named earlier."""
    stored, given = state.schema(), spec.task
    task = given or (None if spec.given() else state.named_task())
    if stored and (stored == TASK_SCHEMA) != (task is not None):
        began = "without a task" if task else "with a task of your own"
        raise UsageError(f"{state.path} was started {began}.", "Start it that way, or use a new folder.")
    return task


def prepare_task(
    state: ServerState, config: Config, spec: TaskSpec, device: str, schemas: Callable[[], list[Schema]]
) -> Score | None:
    """The server's own instance measures the model, if it has a test set. `schemas` waits for members'."""
    threads = config.training.threads
    if task := own_task_of(state, spec):
        runner = run_own_task(task, None, config, Place(device, shared=spec.shared_base))
        first = _first_model(state, config, runner.layout, runner.vector)
        with state.transaction():
            keep_model(state, TASK_SCHEMA, runner.layout, first)
            state.named_task.put(task if isinstance(task, NamedTask) else None)

        def by_task(model: Vector, _: object) -> Scores | None:
            with repeatable(0, threads):
                runner.load_afresh(model)
                return runner.evaluate()

        return by_task if runner.has("evaluate") else None
    # Only here, since they need PyTorch.
    from ..learning.built_in_task import tried_layout
    from ..learning.devices import pick_device

    schema, test = spec.server_view(config, state.schema())
    # Without a test set there is nothing to take a GPU's memory for.
    picked = pick_device("cpu" if test is None and device == "auto" else device)
    if schema is None:
        members = schemas()
        schema = merge_schemas(members, config.data)
        announce_schema(schema, members)
    if config.training.optimizer == "adamw" and config.training.learning_rate > _HIGHEST_ADAMW_RATE:
        log.warning("training.learning_rate=%g is high for AdamW: try 0.001.", config.training.learning_rate)
    with repeatable(first_model_seed(config.seed)):
        learner = spec.new_learner(config, schema, picked)
    first = _first_model(state, config, learner.layout, learner.vector)
    with repeatable(0, threads):
        layout = tried_layout(learner, first, config.training, schema, test)
    with state.transaction():
        keep_model(state, schema, layout, first)
        state.named_task.put(None)
        LocalModelInfo.slot(state.store).put(spec.model_info(test))

    def by_learner(model: Vector, between_batches: Callable[[], None]) -> Scores | None:
        learner.between_batches = between_batches
        with repeatable(0, threads):
            learner.load_afresh(model)
            return scores_of(learner.evaluate(test)) if test else None

    return by_learner if test else None


def announce_schema(adopted: Schema, members: Sequence[Schema]) -> None:
    """What a server without data has understood of its members'."""
    if adopted.label:
        log.info("%s", table_in_words(adopted))
    if not adopted.classes:
        return
    holders = Counter(name_key(name) for member in members for name in member.classes)
    log.info("Classes: %s.", few_of(adopted.classes, 20))
    if rare := [name for name in adopted.classes if holders[name_key(name)] < len(members)]:
        log.info("Some members lack: %s.", few_of(rare, 20))
    for names in nearly_alike(rare):
        log.warning(
            "Members have classes with nearly one name: %s. If they are one class, rename them and "
            "start again with new state folders.",
            few_of(names),
        )


def _first_model(state: ServerState, config: Config, layout: Layout, made: Callable[[], Vector]) -> Vector:
    if stored := state.layout():
        if difference := layout.difference_from(stored):
            raise ConfigError(
                f"The model is not that of the federation in {state.path}: {difference}.",
                "Use the model that it was started with, or a new folder.",
            )
        return state.first()
    if weights := config.model.weights:
        log.info(
            "The first model is %s. A leaver's verdict is 'unproven' until it accepts that model.", weights
        )
    return checked_first(read_weights(Path(weights), layout) if weights else made(), layout)


def checked_first(first: Vector, layout: Layout) -> Vector:
    for layer, values in layout.views(first):
        if not np.isfinite(values).all():
            raise DataError(
                f"The first model holds a NaN or an infinity, in {layer.name!r}.",
                "Start from other weights. Leave a constant such as a mask out of the model.",
            )
        if layer.role == "integer" and (np.abs(values) >= 2**24).any():
            log.warning(
                "The model's %r is rounded: integers travel as float32, exact below 2^24.", layer.name
            )
    return first


def keep_model(state: ServerState, schema: Schema, layout: Layout, first: Vector) -> None:
    stored = state.layout()
    if stored and stored.norms != layout.norms:
        state.store.drop("statistics")
    state.layout.put(layout)
    if not stored:
        state.schema.put(schema)
        state.first.put(first)
        state.model.put(state.first)
        state.published.put(state.first)
