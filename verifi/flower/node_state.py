"""Takes a node's `context.state` back when the server starts the model over."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

from flwr.app import ConfigRecord, RecordDict

from .arrays import bulk_in
from .treatment import is_spent

_OURS = "verifi.written"
_BEFORE = "verifi.before/"


@contextmanager
def watching(state: RecordDict, generation: int | None) -> Iterator[None]:
    """Around a call of the app, which sees none of VeriFi's records. Only training has a `generation`."""
    ours = state.config_records.get(_OURS) or ConfigRecord({"generation": generation or 0, "names": []})
    state.pop(_OURS, None)
    written = set(map(str, ours["names"]))  # type: ignore[arg-type]
    earlier = {name: state.pop(_BEFORE + name) for name in written if _BEFORE + name in state}
    if generation not in (None, ours["generation"]):
        for name in written:
            state.pop(name, None)
        state.update(earlier)
        written, earlier, ours["generation"] = set(), {}, generation or 0
    before = {name: deepcopy(record) for name, record in state.items() if name not in written}
    try:
        yield
    finally:
        names = {name for name in {*before, *state} - written if not is_spent(name)}
        changed = {name for name in names if before.get(name) != state.get(name)}
        earlier |= {name: before[name] for name in changed & before.keys()}
        state.update({_BEFORE + name: record for name, record in earlier.items()})
        if names := written | changed:
            state[_OURS] = ConfigRecord({"generation": ours["generation"], "names": sorted(names)})


def remembers_models(state: RecordDict) -> bool:
    """Whether the app has put arrays there. Its updates may then bring back an earlier model."""
    written = state.config_records.get(_OURS, {}).get("names", ())
    names = (name for name in written if name in state)  # type: ignore[union-attr]
    return any(bulk_in(RecordDict({name: state[name] for name in names})))
