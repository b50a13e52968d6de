"""Takes a node's `context.state` back when the server starts the model over."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Context, RecordDict

from .arrays import bulk_in
from .treatment import is_spent

_OURS = "verifi.written"
_BEFORE = "verifi.before/"


@contextmanager
def watching(context: Context, generation: int | None) -> Iterator[None]:
    """Around a call of the app, which sees none of VeriFi's records. Only training has a `generation`."""
    state = context.state
    ours: Any = state.pop(_OURS, None) or {"generation": generation or 0, "names": []}
    written = set(ours["names"])
    earlier = {name: state.pop(_BEFORE + name) for name in written if _BEFORE + name in state}
    if generation not in (None, ours["generation"]):
        for name in written:
            state.pop(name, None)
        state.update(earlier)
        written, earlier, ours = set(), {}, {"generation": generation}
    before = {name: deepcopy(record) for name, record in state.items() if name not in written}
    try:
        yield
    finally:
        state = context.state
        spent = {name for name, each in state.items() if is_spent(name) and not isinstance(each, ArrayRecord)}
        names = {*before, *state} - written - spent
        changed = {name for name in names if before.get(name) != state.get(name)}
        earlier |= {name: before[name] for name in changed & before.keys()}
        state.update({_BEFORE + name: record for name, record in earlier.items()})
        if names := written | changed:
            state[_OURS] = ConfigRecord({"generation": ours["generation"], "names": sorted(names)})


def remembers_models(state: RecordDict) -> bool:
    """Whether the app has put arrays there. Its updates may then bring back an earlier model."""
    ours: Any = state.get(_OURS) or {"names": []}
    return any(bulk_in(RecordDict({name: state[name] for name in ours["names"] if name in state})))
