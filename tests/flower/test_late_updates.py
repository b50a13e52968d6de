"""Replies that come after the app's timeout, which a SuperLink keeps until they are pulled."""

import pytest
from flwr.app import ConfigRecord

import verifi
from flower_apps import Nodes, record_of
from verifi.core.coordinator.claims import LATE_UPDATE


class Slow(Nodes):
    """Holds back one reply of client-1: that to its Nth message of a kind from the app."""

    def __init__(self, folder, number, kind="train", *, comes=True, **options):
        super().__init__(folder, **options)
        self.awaited, self.kind, self.comes, self.held = number, kind, comes, {}

    def send_and_receive(self, messages, *, timeout=None):
        keys = self.push_messages(messages := list(messages))
        for key, message in zip(keys, messages, strict=True):
            if (message.metadata.dst_node_id, message.metadata.message_type) == (101, self.kind):
                self.awaited -= 1
                if not self.awaited:
                    self.held[key] = self.replies.pop(key)
        replies = self.pull_messages(keys)
        if self.comes:
            self.release()
        return replies

    def release(self):
        self.replies |= self.held
        self.held = {}

    def is_empty(self):
        return self.awaited <= 0 and not (self.held or self.replies)

    def claim(self, index=1):
        return verifi.read_receipt(self.folder / str(index) / "receipt.json").claim


@pytest.mark.parametrize("kind", ["train", "evaluate"])
def test_a_late_reply_is_fetched_and_dropped(tmp_path, kind):
    nodes = Slow(tmp_path, 2, kind).leave_at(4)
    nodes.play(nodes.wrap(nodes.fedavg()), 4)
    assert nodes.is_empty() and LATE_UPDATE not in nodes.claim().still_stored
    assert nodes.claim().contributed_rounds == ((1, 3) if kind == "train" else (1, 2, 3))


@pytest.mark.parametrize(
    ("kind", "leaver", "is_listed"), [("train", 1, True), ("train", 2, False), ("evaluate", 1, False)]
)
def test_the_claim_lists_the_leavers_update_while_it_is_outstanding(tmp_path, kind, leaver, is_listed):
    nodes = Slow(tmp_path, 2, kind, comes=False).leave_at(4, leaver)
    nodes.play(nodes.wrap(nodes.fedavg()), 4)
    assert nodes.held and (LATE_UPDATE in nodes.claim(leaver).still_stored) == is_listed


def test_so_it_is_in_the_extra_rounds_of_either_api(tmp_path, legacy):
    """In its own rounds, Flower's legacy server waits until the SuperLink has ended each message."""
    nodes = Slow(tmp_path, 4, legacy=legacy).leave_at(3, 2)
    nodes.play(nodes.wrap(nodes.fedavg()), 3)
    assert nodes.is_empty()


def test_a_later_phase_of_the_app_lists_it_and_fetches_it(tmp_path):
    nodes = Slow(tmp_path, 2, comes=False)
    nodes.play(nodes.wrap(nodes.fedavg()), 2)
    nodes.leave_at(3).play(nodes.wrap(nodes.fedavg()), 3)
    assert LATE_UPDATE in nodes.claim().still_stored
    nodes.release()
    nodes.play(nodes.wrap(nodes.fedavg()), 3)
    assert nodes.is_empty()


@pytest.mark.parametrize("skips", [False, True])
def test_a_loop_of_the_apps_own(tmp_path, skips):
    nodes = Slow(tmp_path, 2)
    strategy, arrays = nodes.wrap(nodes.fedavg()), record_of(nodes.model.initial())
    for number in (1, 2, 3):
        replies = nodes.send_and_receive(strategy.configure_train(number, arrays, ConfigRecord(), nodes))
        if len(replies) == 3 or not skips:
            arrays, _ = strategy.aggregate_train(number, iter(replies))
    assert nodes.is_empty()
