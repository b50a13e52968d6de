"""What a wrapped app keeps in the server's folder beside the federation: its arrays, and its own rounds."""

import logging
from collections.abc import Sequence
from pathlib import Path

from flwr.app import ArrayRecord

from ..core.config import FLOWER_APP, Config, UnlearningConfig
from ..core.coordinator.state import CoordinatorState
from ..core.errors import ConfigError, ProtocolError, UsageError
from ..core.layout import TASK_SCHEMA, Vector
from ..core.messages import Scored
from ..core.record import few_of
from ..core.store import Slot
from ..server.first_model import checked_first, keep_model
from ..server.state import ServerState
from ..storage.folder import database_of
from .arrays import app_name_of, read_arrays, record_of, vector_of
from .buffers import layout_of

log = logging.getLogger(__name__)

NODES_REMEMBER = "app/nodes-remember"


def keep_first_model(
    state: ServerState, initial: ArrayRecord, buffers: Sequence[str], variances: Sequence[str]
) -> Vector:
    """Returns the initial model. A folder that has a first one keeps it, and keeps to its buffers."""
    stored = state.layout()
    try:
        arrays = read_arrays(initial)
        layout = stored or layout_of(arrays, buffers, variances)
        first = vector_of(arrays, layout)
    except ProtocolError as error:
        if stored:
            raise ConfigError(
                f"The model is not that of the federation in {state.path}. {error.cause}",
                "Use the model that it was started with, or a new folder.",
            ) from error
        raise ConfigError(f"The initial model does not fit. {error}") from error
    with state.transaction():
        state.store.put_record("app/types", {name: values.dtype.name for name, values in arrays.items()})
        state.halved.put(
            [layout.aliases.get(name, name) for name in arrays if arrays[name].dtype == "float16"]
        )
        if not stored:
            keep_model(state, TASK_SCHEMA, layout, checked_first(first, layout))
    if layout.buffers:
        listed = few_of((app_name_of(name, layout) for name in layout.buffers), 6)
        log.info("These arrays are buffers, and get no tracer: %s.", listed)
    return first


def app_arrays(state: ServerState, model: Vector) -> ArrayRecord:
    """A model with the names, order and types of the app's initial arrays."""
    layout = state.layout()
    assert layout
    return record_of(model, layout, state.store.required("app/types", dict[str, str]))


def app_round_of(state: ServerState, plan_round: int) -> int:
    """The app's number for a round of the plan. Its own count has gaps, and starts anew with each phase."""
    return state.store.record(f"app/rounds/{plan_round}", int) or plan_round


def put_app_round(state: ServerState, plan_round: int, app_round: int) -> None:
    if app_round_of(state, plan_round) != app_round:
        state.store.put_record(f"app/rounds/{plan_round}", app_round)


def training_losses(state: CoordinatorState) -> Slot[dict[str, tuple[int, Scored]]]:
    """What members have lately reported with their updates, each with its round of the plan."""
    return Slot(state.store, "app/losses", dict[str, tuple[int, Scored]], {})


def planned(config: Config, folder: Path, last_round: int | None, *, resumes: bool) -> tuple[Config, int]:
    """The settings that follow from the app's last round, and how many of its rounds earlier runs played.

    Unless this one `resumes`, the app's rounds are all new ones.
    """
    stored, reached, played, is_busy = None, 0, 0, False
    if database_of(folder, "server").exists():
        with ServerState(folder) as state:
            stored, reached, is_busy = state.config(), state.position().reached, state.is_busy()
            played = app_round_of(state, reached) if resumes else 0
    if stored and stored.data.source != FLOWER_APP:
        raise UsageError(f"{folder} holds a federation of `verifi server`.", "Use a new folder.")
    remaining, usual = (last_round or 0) - played, UnlearningConfig()
    rounds = reached + remaining if remaining > 0 else (stored or config).federation.rounds
    defaults = {}
    if stored and is_busy:
        defaults = stored.unlearning.model_dump(include={"slices", "checking_rounds"})
    elif last_round is not None:
        # A model that trains on for much longer than before is too noisy to be compared with its baseline.
        length = max(last_round, played)
        defaults["checking_rounds"] = min(usual.checking_rounds, max(1, length // 10))
    unset = {key: defaults[key] for key in defaults.keys() - config.unlearning.model_fields_set}
    federation = config.federation.model_copy(update={"rounds": rounds})
    changed = {"federation": federation, "unlearning": config.unlearning.model_copy(update=unset)}
    return config.model_copy(update=changed), played
