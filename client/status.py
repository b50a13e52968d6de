"""A look at a client's folder, also while the client runs."""

from pathlib import Path

from ..core.evidence.members import names_in
from ..core.evidence.signing import fingerprint
from ..core.evidence.verdict import Verdict
from ..core.lifecycle import Phase
from ..core.record import Record
from ..storage.folder import is_locked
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
    wants_retraining: bool = False
    first_attempt: Verdict | None = None
    """Once the case has been reopened."""


def client_status(folder: Path) -> ClientStatus:
    with ClientState(folder) as state, state.folder.snapshot():
        settings, federation, held = state.settings(), state.federation(), state.held_model()
        known = {*(settings.members or state.roster() or ()), *names_in(settings.accept)}
        shown = held or (state.claim() if state.judged_model.exists() else None)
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
            verdict=state.verdict(),
            withdrawing=state.withdrawal_request() is not None,
            withdrawals=tuple(filter(None, (past.verdict() for past in state.past_segments()))),
            model_round=held.round if held and held.round else None,
            model_unrepaired=bool(shown and shown.unrepaired),
            accepted=tuple(sorted(known - {settings.name})),
            unaccepted_first_model=state.unaccepted_first_model(),
            wants_retraining=state.attempt_to_retrain() is not None,
            first_attempt=first.verdict() if (first := state.first_attempt()) else None,
        )
