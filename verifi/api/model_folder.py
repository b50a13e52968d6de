"""Finds the model and its description in a server's folder, a member's, or any that holds the two files."""

import logging
from contextlib import suppress
from pathlib import Path

from ..client.outputs import description_of
from ..client.state import ClientState
from ..client.status import client_status
from ..core.coordinator.recovery import UNREPAIRED
from ..core.description import DESCRIPTION_FILE, MODEL_FILE, ModelDescription, parse_description
from ..core.errors import UsageError, VerifiError
from ..core.lifecycle import Phase
from ..server.state import ServerState
from ..storage.folder import database_of
from ..storage.text_file import read_text

log = logging.getLogger("verifi.predict")

LARGEST_DESCRIPTION = 32 << 20


def trained_model_in(path: Path) -> tuple[ModelDescription, Path]:
    """With the weights' file. That may be named in place of its folder."""
    folder = path.parent if path.is_file() else path
    weights = path if path.suffix == ".safetensors" else folder / MODEL_FILE
    if path.is_file() and path != weights and path.name != DESCRIPTION_FILE:
        raise UsageError(f"{path} is no model's folder.", "Name that folder first, and then the data.")
    if not weights.is_file():
        raise UsageError(f"There is no {weights}.", _how_to_get_a_model(folder))
    if weights.name == MODEL_FILE and _is_unrepaired(folder):
        log.warning("The model in %s %s.", folder, UNREPAIRED)
    if (file := folder / DESCRIPTION_FILE).exists():
        return parse_description(read_text(file, LARGEST_DESCRIPTION), str(file)), weights
    if description := _described_by_state(folder):
        return description, weights
    raise UsageError(
        f"{folder} lacks {DESCRIPTION_FILE}, with the model's architecture, classes and preprocessing.",
        "Copy it from the server's folder or a member's. If an earlier release wrote none there, name that "
        "folder itself, or start its server once.",
    )


def _is_unrepaired(folder: Path) -> bool:
    """The two files are enough to predict, so a database that cannot be read is no obstacle."""
    with suppress(VerifiError):
        if database_of(folder, "server").exists():
            with ServerState(folder) as server:
                return server.repair() is not None
        if database_of(folder, "client").exists():
            return client_status(folder).model_unrepaired
    return False


def _described_by_state(folder: Path) -> ModelDescription | None:
    """Earlier releases wrote no description, and their databases have what it takes."""
    if database_of(folder, "server").exists():
        from ..server import outputs

        with ServerState(folder) as server:
            return outputs.description_of(server)
    member = folder.resolve().parent.parent if folder.resolve().parent.name == "withdrawals" else folder
    if database_of(member, "client").exists():
        with ClientState(member) as client:
            return description_of(client)
    return None


def _how_to_get_a_model(folder: Path) -> str:
    if database_of(folder, "client").exists():
        if client_status(folder).phase == Phase.LEFT:
            return "This member has left, and judged no model that it could keep. Use the server's folder."
        return (
            "A member gets the model once training has finished, if it is connected then or later, and is no "
            "node of a Flower app. Or use the server's folder."
        )
    if database_of(folder, "server").exists():
        return "The server writes it after its first round."
    return f"Name a server's folder, a member's, or any with {MODEL_FILE} and {DESCRIPTION_FILE}."
