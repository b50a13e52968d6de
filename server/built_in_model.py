"""Builds the built-in task on a server, which may have no data and must then learn of it from its members."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from ..core.config import Config
from ..core.layout import Layout, Schema, Vector
from ..core.record import few_of
from ..core.seeds import first_model_seed
from ..learning.built_in_task import BuiltInTask
from ..learning.devices import pick_device
from ..learning.repeatability import repeatable
from ..learning.schemas import merge_schemas, name_key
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
        if schema.classes:
            announce_classes(schema, members)
    if config.training.optimizer == "adamw" and config.training.learning_rate > _HIGHEST_ADAMW_RATE:
        log.warning("training.learning_rate=%g is high for AdamW: try 0.001.", config.training.learning_rate)
    with repeatable(first_model_seed(config.seed)):
        return schema, BuiltInTask(spec.new_learner(config, schema, device), config.training, None, test)


def layout_after_trial(task: BuiltInTask, first: Vector, schema: Schema) -> Layout:
    with repeatable(0, task.settings.threads):
        return tried_layout(task.learner, first, task.settings, schema, task.test_set)


def announce_classes(adopted: Schema, members: Sequence[Schema]) -> None:
    holders = Counter(name_key(name) for member in members for name in member.classes)
    log.info("Classes: %s.", few_of(adopted.classes, 20))
    alike = defaultdict(list)
    for name in adopted.classes:
        if holders[name_key(name)] < len(members):
            alike[re.sub(r"[ _-]|s$", "", name_key(name))].append(name)
    for names in alike.values():
        if len(names) > 1:
            log.warning(
                "Members have classes with nearly one name: %s. If they are one class, rename them and "
                "start again with new state folders.",
                few_of(names),
            )
