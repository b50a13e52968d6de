"""The model in a member's folder, with its description: what `verifi predict` reads there."""

import logging
from pathlib import Path

from ..core.coordinator.repair import UNREPAIRED
from ..core.description import DESCRIPTION_FILE, MODEL_FILE, LocalModelInfo, ModelDescription
from ..core.errors import StateError
from ..core.layout import Vector
from ..core.member.state import VerifierState
from ..core.messages import ModelVersion
from ..storage.files import delete, make_folder, write_atomically
from .state import ClientState

log = logging.getLogger(__name__)

_VERSION = "model-version"
_UNKNOWN_VERSION = ModelVersion(round=0, generation=0, cases=0)


def description_of(state: ClientState) -> ModelDescription | None:
    """From this member's own settings, since its files are saved as its training data was."""
    federation = state.federation()
    if not (federation and federation.data_schema and federation.layout):
        return None
    config = federation.config.with_data(**state.settings().reading)
    return ModelDescription.of(
        config, federation.data_schema, federation.layout, LocalModelInfo.stored(state.store)
    )


def held_version(state: ClientState) -> ModelVersion | None:
    version = state.store.record(_VERSION, ModelVersion)
    return version if version and (state.path / MODEL_FILE).exists() else None


def keep_copy(state: ClientState, model: Vector, version: ModelVersion, *, durable: bool) -> None:
    """A copy that cannot be written is no reason to stop being a member."""
    try:
        # If the process ends after the file is written, the server still learns that there is one.
        if not state.store.has(_VERSION):
            state.store.put_record(_VERSION, _UNKNOWN_VERSION)
        _write_description(state, state.path, durable)
        _write_model(state, model, durable)
        state.store.put_record(_VERSION, version)
        if version.unrepaired:
            log.warning(
                "The model that %s now holds %s. It is replaced once members have repaired it.",
                state.settings().name,
                UNREPAIRED,
            )
    except StateError as error:
        outdated = " Its old copy may hold someone who has been erased." if held_version(state) else ""
        log.warning("%s could not keep the model. %s%s", state.settings().name, error.cause, outdated)


def close_case(state: ClientState, case: VerifierState, *, durable: bool) -> None:
    """A copy from before the member's own case holds what was erased, so the judged model takes its place."""
    is_judged = case.store.has("judged")
    if is_judged:
        _write_description(state, case.path, durable)
    if not (held_version(state) and (is_judged or case.traces())):
        return
    if is_judged:
        _write_model(state, case.store.vector("judged"), durable)
    else:
        delete(state.path / MODEL_FILE)
        log.warning("%s is deleted, since it holds what was to be erased.", state.path / MODEL_FILE)
    state.store.put_record(_VERSION, _UNKNOWN_VERSION)


def _write_description(state: ClientState, folder: Path, durable: bool) -> None:
    if description := description_of(state):
        make_folder(folder)
        write_atomically(folder / DESCRIPTION_FILE, description.file_content(), durable=durable)


def _write_model(state: ClientState, model: Vector, durable: bool) -> None:
    federation = state.federation()
    assert federation and federation.layout
    write_atomically(state.path / MODEL_FILE, federation.layout.file_parts(model), durable=durable)
