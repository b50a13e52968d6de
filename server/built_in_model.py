"""Builds the built-in task on a server, which may have no data and must then learn of it from its members."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence

from ..core.config import Config
from ..core.layout import Layout, Schema, Vector
from ..core.record import few_of
from ..core.seeds import first_model_seed
from ..data.account import nearly_alike, table_in_words
from ..data.merging import merge_schemas
from ..data.repeatability import repeatable
from ..data.schemas import name_key
from ..learning.built_in_task import BuiltInTask
from ..learning.devices import pick_device
from ..learning.task_spec import TaskSpec
from ..learning.trial import tried_layout
from .state import ServerState

log = logging.getLogger(__name__)

_HIGHEST_ADAMW_RATE = 0.01


def build_task(
    state: ServerState,
    config: Config,
    spec: TaskSpec,
    chosen_device: str,
    members_schemas: Callable[[], list[Schema]],
) -> tuple[Schema, BuiltInTask]:
    schema, test = spec.server_view(config, state.schema())
    # Without a test set there is nothing to take a GPU's memory for.
    device = pick_device("cpu" if test is None and chosen_device == "auto" else chosen_device)
    if schema is None:
        members = members_schemas()
        schema = merge_schemas(members, config.data)
        announce_schema(schema, members)
    if config.training.optimizer == "adamw" and config.training.learning_rate > _HIGHEST_ADAMW_RATE:
        log.warning("training.learning_rate=%g is high for AdamW: try 0.001.", config.training.learning_rate)
    with repeatable(first_model_seed(config.seed)):
        return schema, BuiltInTask(spec.new_learner(config, schema, device), config.training, None, test)


def layout_after_trial(task: BuiltInTask, first: Vector, schema: Schema) -> Layout:
    with repeatable(0, task.settings.threads):
        return tried_layout(task.learner, first, task.settings, schema, task.test_set)


def announce_schema(adopted: Schema, members: Sequence[Schema]) -> None:
    """What a server without data has understood of its members'."""
    if adopted.label:
        log.info("%s", table_in_words(adopted))
        if adopted.scales is None:
            log.warning("A member has an older release, so each member scales its table by its own rows.")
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
