import math

import pytest

from verifi.core.member.conclusions import check_mark
from verifi.markers.registry import MARKERS


def outcome(name, unmarked, marked, later, threshold=0.5):
    return check_mark(MARKERS[name](), threshold, unmarked, marked, later)


PASSES, STAYS, NEITHER = (True, False), (False, True), (False, False)


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ([2, 4, 7], PASSES),
        ([4], PASSES),
        ([2, 3.99], STAYS),
        ([0.5], STAYS),
        ([6, 2], STAYS),
        ([6, 2, 6], NEITHER),
        ([], NEITHER),
        ([math.inf], NEITHER),
        ([2, math.nan], NEITHER),
    ],
)
def test_a_loss_marked_down_from_7_to_1_must_rise_to_4_and_stay(later, expected):
    assert outcome("em", 7, 1, later) == expected


def test_an_accuracy_must_fall():
    assert outcome("bn", 0, 1, [0.9, 0.5, 0]) == PASSES
    assert outcome("bn", 0, 1, [0.9, 0.6]) == STAYS


def test_the_threshold_is_a_share_of_the_change():
    assert outcome("em", 7, 1, [5], threshold=0.75) == STAYS
    assert outcome("em", 7, 1, [5.5], threshold=0.75) == PASSES


@pytest.mark.parametrize(
    ("name", "unmarked", "marked"),
    [("em", 7, 6), ("em", 1, 7), ("fm", 0, 0), ("me", 0.5, 0.7), ("bn", 0.9, 1), ("bf", 0.5, 0.6)],
)
def test_a_mark_that_did_not_take_hold_proves_nothing(name, unmarked, marked):
    for later in (marked, 0, 100):
        assert outcome(name, unmarked, marked, [later]) == NEITHER


def test_unmarked_data_passes_on_a_rise_by_half_and_never_accuses():
    assert outcome("none", 0.25, 0.25, [0.375]) == PASSES
    assert outcome("none", 0.25, 0.25, [0.3]) == NEITHER
    assert outcome("none", 0, 0, [0]) == NEITHER
