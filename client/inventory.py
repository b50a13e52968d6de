"""Which records a member has trained on in a segment, as keyed hashes. They go when the segment does."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.record import Record
from .state import ClientState


class Reading(NamedTuple):
    """Holds what one reading of a member's data found."""

    hashes: NDArray[np.int64] | None
    """None if the samples differ from reading to reading."""
    path: str | None
    is_programs: bool
    """A program has passed the data as `train=`."""


class Origin(Record):
    """Says where a segment's records came from."""

    paths: tuple[str, ...] = ()
    is_programs: bool = False
    is_whole: bool = False
    """Every update of the segment was made from records that are listed."""


class Inventory:
    """Lists every record that the data had at any start, since a deletion may long precede its withdrawal."""

    def __init__(self, state: ClientState, segment: int) -> None:
        self._store = state.inventory(segment)
        self._has_trained = segment == state.segment() and bool(state.traces())
        self.origin = self._store.record("origin", Origin)

    def add(self, reading: Reading) -> int:
        """Returns how many records are new to an inventory that had some."""
        known, before = self._records(), self.origin or Origin(is_whole=not self._has_trained)
        if new := _counted(reading.hashes) - known:
            self._store.put_arrays("hashes", {"hashes": np.array(sorted((known + new).elements()), np.int64)})
        origin = Origin(
            paths=tuple(sorted({*before.paths, *filter(None, [reading.path])})),
            is_programs=reading.is_programs,
            is_whole=before.is_whole and reading.hashes is not None,
        )
        if origin != self.origin:
            self._store.put_record("origin", origin)
            self.origin = origin
        return new.total() if known else 0

    def compare(self, reading: Reading | None) -> tuple[int, int, int, int]:
        """Counts the records that are listed, gone, gone but with a copy in the data, and new."""
        if reading is None or reading.hashes is None:
            return 0, 0, 0, 0
        known, now = self._records(), _counted(reading.hashes)
        gone = known - now
        copied = sum(count for record, count in gone.items() if record in now)
        return known.total(), gone.total(), copied, (now - known).total()

    def clear(self) -> None:
        self._store.drop()
        self.origin = None

    def _records(self) -> Counter[int]:
        return _counted((self._store.arrays("hashes") or {}).get("hashes"))


def _counted(hashes: NDArray[np.int64] | None) -> Counter[int]:
    return Counter(() if hashes is None else hashes.tolist())
