"""Brings a server's folder of format 1 or 2 to today's. It writes no array's file."""

import json

from ..core.case import Case
from ..core.coordinator.buffers import checksum_of_buffers
from ..core.coordinator.ledger import LEDGER
from ..core.coordinator.state import CoordinatorState
from ..storage.folder import StateFolder


def migrate(state: CoordinatorState, folder: StateFolder) -> None:
    for (text,) in folder.execute("SELECT json FROM cases"):
        # A case was one flat record. Each of the two that it becomes ignores the other's fields.
        flat = folder.decode(dict, text)
        before = {"accuracy": flat.get("accuracy_before"), "loss": flat.get("loss_before")}
        attempt = flat | {"before": before, "audit": flat.get("proof")}
        state.put_case(folder.decode(Case, json.dumps(flat | {"attempts": [attempt]})))
    for name in state.kept_histories():
        _adopt_ledger(state, folder, name)
    config, layout, position = state.config(), state.layout(), state.position()
    is_unchecked = layout and layout.buffers and position.latest and not state.store.has("buffers/0")
    if layout and is_unchecked and config and config.method == "rt":
        # Format 1 kept no checksums, and may be in the middle of a replay.
        state.store.put_record(f"buffers/{position.round}", checksum_of_buffers(state.model(), layout))


def drop_earlier_proofs_books(state: CoordinatorState) -> None:
    """When a server starts. They served proofs that can no longer be completed, and hold members' sums."""
    kept = (f"proofs/{each}/books" for each in state.store.record("open-proofs", list[int]) or ())
    for key in (*kept, "open-proofs", "head", "links", "used", "attested", "statistics"):
        state.store.drop(key)


def _adopt_ledger(state: CoordinatorState, folder: StateFolder, method: str) -> None:
    """Where there was no proof, `unwind` and its subclasses kept a ledger of their own."""
    own, everything = state.method_store(method), folder.store("")
    sums = own.children("books/sum")
    if not (sums and {"sum", "decay"} <= (own.arrays(f"books/sum/{sums[0]}") or {}).keys()):
        return
    job = state.position().job
    if state.store.has(f"{LEDGER}/books/condition") and not (job and job.method == method):
        # The server has the same sums, and in a form that members can attest.
        own.drop("books")
        return
    for place in ("", "attempt/"):
        if own.children(f"{place}books"):
            everything.copy(f"methods/{method}/{place}books", f"server/{LEDGER}/{place}books")
            own.drop(f"{place}books")
