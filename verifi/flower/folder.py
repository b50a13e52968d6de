"""What a wrapped app keeps in the server's folder beside the federation: its arrays, and its own rounds."""

import logging
from collections.abc import Sequence

from flwr.app import ArrayRecord

from ..core.errors import ConfigError, ProtocolError
from ..core.layout import TASK_SCHEMA, Vector
from ..core.record import few_of
from ..server.first_model import checked_first, keep_model
from ..server.state import ServerState
from .arrays import app_name_of, read_arrays, record_of, vector_of
from .buffers import layout_of

log = logging.getLogger(__name__)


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


def app_round_of(state: ServerState, number: int) -> int:
    """What the app was told that a round's number is. A case's extra rounds repeat the app's latest."""
    return state.store.record(f"app/rounds/{number}", int) or number


def put_app_round(state: ServerState, number: int, app_round: int) -> None:
    if app_round_of(state, number) != app_round:
        state.store.put_record(f"app/rounds/{number}", app_round)
