"""Which of a task's own metrics are passed on to monitoring. Clients choose their names."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from itertools import pairwise

from ..core.scores import MOST_METRICS, Scores
from .state import ServerState

# A shorter name is inside too many words, so it counts only as a word of its own.
_SHORTEST_PART = 3


class MetricNames:
    """Admits the first 100 names that a federation's rounds bring, unless they hold a member's name.

    Each name becomes a time series, which no erasure reaches. A round has at most 100, but the next may
    have 100 others.
    """

    def __init__(self) -> None:
        self._admitted: set[str] = set()
        self._members: set[str] = set()
        self._is_clean = cache(lambda name: self._members.isdisjoint(_parts(name)))

    def hide(self, members: Iterable[str]) -> None:
        if new := {"".join(_words(name)) for name in members} - self._members:
            self._members |= new
            self._is_clean.cache_clear()

    def admit(self, scores: Scores) -> dict[str, float]:
        """The metrics that may be shown. Give it the rounds in the order of play."""
        shown = {}
        for name, value in scores.metrics.items():
            if (name in self._admitted or len(self._admitted) < MOST_METRICS) and self._is_clean(name):
                self._admitted.add(name)
                shown[name] = value
        return shown


def everyone_in(state: ServerState) -> set[str]:
    """The names of members, present and past."""
    return state.joined() | {case.name for case in state.cases(settled_too=True)}


def _words(text: str) -> list[str]:
    """Without case, accents or punctuation, so that `lossClient_7` is found to hold `client-7`."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def _parts(name: str) -> set[str]:
    words = _words(name)
    text = "".join(words)
    ends = range(len(text) + 1)
    pairs = map("".join, pairwise(words))
    return {*words, *pairs, *(text[start:end] for start in ends for end in ends[start + _SHORTEST_PART :])}
