"""A member's move from one segment to the next, when its withdrawal has a verdict."""

from ..errors import UsageError
from ..evidence.receipt import Claim
from ..lifecycle import Phase
from .state import VerifierState

_MOVED = ("phase", "evidence", "findings", "receipt", "judged", "updates", "withdrawal", "chain-start")
"""What belongs to one segment. Without `updates`, the member cannot attest the old one even by mistake."""
_COPIED = ("samples", "first", "charter", "calibrated", "irregular-norms", "gave-first-model")
"""What else a verdict rests on, and what the next segment's data is compared with."""
_DROPPED = ("history", "observed", "marks")
"""What a marker has kept of the samples."""


def inventory_key(segment: int) -> str:
    """Where the hashes of a segment's records are."""
    return f"inventory/{segment}"


def case_to_check(state: VerifierState, withdrawal: int | None) -> VerifierState:
    """By default the member's latest case."""
    past = state.past_segments()
    if withdrawal is None:
        return past[-1] if past and state.phase() == Phase.MEMBER else state
    if not 1 <= withdrawal <= len(past):
        raise UsageError(
            f"The client in {state.path} has no withdrawal {withdrawal}.",
            f"`verifi status {state.path}` lists them.",
        )
    return past[withdrawal - 1]


def begin_next_segment(state: VerifierState) -> None:
    """In the transaction that stores the withdrawal's verdict."""
    number, store = state.segment(), state.store
    for key in (*_MOVED, *_COPIED):
        store.copy(key, f"segments/{number}/{key}")
    store.put_record(f"segments/{number}/traces", state.traces())
    for key in (*_MOVED, *_DROPPED, inventory_key(number)):
        store.drop(key)
    state.drop_traces()
    store.put_record("segment", number + 1)


def note_claim(state: VerifierState, claim: Claim) -> None:
    """After the claim for a past segment has been judged, however late it came."""
    if claim.segment == state.segment() - 1 and state.chain_start() is None:
        state.store.put_record("chain-start", claim.chain_length)
    past = state.past_segments()[claim.segment - 1]
    # These sketches served to size the contribution, which a completed proof needs once more.
    if not past.awaits_proof():
        past.store.drop("updates")
