"""Real digits, of which only the leaver holds the eights and the nines."""

from dataclasses import replace

import pytest

from support import simulate, tiny
from verifi.learning.task_spec import TaskSpec
from verifi.server.state import ServerState

SETTINGS = {
    "data__limit": 800,
    "federation__clients": 3,
    "federation__per_round": 3,
    "federation__rounds": 30,
    "unlearning__marking_rounds": 0,
    "unlearning__checking_rounds": 4,
    "unlearning__slices": 6,
}


class OwnClasses(TaskSpec):
    def partitions(self, config, schema):
        leaver, *others = super().partitions(config, schema)
        known = [each.train.subset((each.train.labels < 8).nonzero()[:, 0]) for each in others]
        return [leaver, *(replace(each, train=train) for each, train in zip(others, known, strict=True))]


SPEC = OwnClasses()


def leave(folder, method, recovers=True):
    """The summary, and the last model's loss on unseen eights and nines."""
    config = tiny(**SETTINGS, unlearning__method=method)
    summary = simulate(
        config, folder, leave={"client-0": 31}, marker="none", options={"spec": SPEC, "recovers": recovers}
    )
    splits = SPEC.splits(config, None)
    learner = SPEC.new_learner(config, splits.schema)
    with ServerState(folder) as state:
        learner.load(state.store.vector("published"))
    return summary, learner.score(splits.test.subset((splits.test.labels >= 8).nonzero()[:, 0])).loss


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return {
        "unwind": leave(tmp_path_factory.mktemp("unwind"), "unwind"),
        "only unwound": leave(tmp_path_factory.mktemp("only"), "unwind", recovers=False),
        "rt": leave(tmp_path_factory.mktemp("rt"), "rt"),
    }


@pytest.mark.parametrize("way", ["unwind", "only unwound"])
def test_the_loss_on_the_leavers_classes_is_near_the_retrained_models(runs, way):
    (summary, loss), (_, retrained) = runs[way], runs["rt"]
    assert summary.leavers[0].is_proven
    assert 1 / 1.5 < loss / retrained < 1.5


def test_after_a_leaver_unlike_the_rest_the_model_is_as_good_as_a_retrained_one(runs):
    assert runs["unwind"][0].accuracy >= runs["rt"][0].accuracy - 0.005


@pytest.mark.parametrize("method", ["unwind", "rt"])
def test_losing_what_only_the_leaver_taught_is_no_damage(runs, method):
    summary, _ = runs[method]
    [case] = summary.cases
    assert summary.accuracy < case.accuracy_before - 0.05
    assert (summary.warnings, summary.unrepaired, summary.rounds) == ((), False, case.closed_at)
