"""A look at a client's folder, also while the client runs."""

from pathlib import Path

from ..core.evidence.members import names_in
from ..core.evidence.signing import fingerprint
from ..core.evidence.verdict import Verdict
from ..core.lifecycle import Phase
from ..core.record import Record
from ..storage.folder import is_locked
from .model_copy import held_version
from .state import ClientState


class ClientStatus(Record):
    """Describes a client's folder, as `verifi status` does."""

    name: str
    running: bool
    joined: bool
    phase: Phase
    progress: str
    server: str | None
    server_key: str | None
    client_key: str
    tracer: bool
    updates: int
    verdict: Verdict | None
    withdrawing: bool
    """The case, or a request that has not reached the server yet, is a withdrawal."""
    withdrawals: tuple[Verdict, ...]
    model_round: int | None = None
    """Of the copy of the model that the server last sent it to keep."""
    model_unrepaired: bool = False
    accepted: tuple[str, ...] = ()
    """The members that may sign its proof."""
    unaccepted_first_model: str | None = None


def unaccepted_first_model(state: ClientState) -> str | None:
    """The digest of one that the member could not make itself."""
    federation = state.federation()
    if state.has_own_first_model() is not False or not (federation and federation.layout):
        return None
    digest = federation.layout.digest(state.store.vector("first"))
    return None if digest in state.settings().accept else digest


def client_status(folder: Path) -> ClientStatus:
    with ClientState(folder) as state, state.folder.snapshot():
        settings, federation, findings = state.settings(), state.federation(), state.findings()
        held = held_version(state)
        known = {*(settings.members or state.roster() or ()), *names_in(settings.accept)}
        return ClientStatus(
            name=settings.name,
            running=is_locked(folder),
            joined=state.has_joined(),
            phase=state.phase(),
            progress=state.progress(),
            server=settings.server,
            server_key=fingerprint(federation.server_key) if federation else None,
            client_key=fingerprint(state.signing_key().public),
            tracer=settings.tracer,
            updates=len(state.traces()),
            verdict=findings.verdict if findings else None,
            withdrawing=state.withdrawal_request() is not None,
            withdrawals=tuple(found.verdict for past in state.past_segments() if (found := past.findings())),
            model_round=held.round if held and held.round else None,
            model_unrepaired=held is not None and held.unrepaired,
            accepted=tuple(sorted(known - {settings.name})),
            unaccepted_first_model=unaccepted_first_model(state),
        )
