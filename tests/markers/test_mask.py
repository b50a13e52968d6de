import numpy as np
import pytest
import torch
from torch import nn

from verifi.core.config import TrainingConfig
from verifi.core.seeds import repeatable
from verifi.data.samples import Samples
from verifi.learning.last_uploads import train_mask, unseen_targets
from verifi.learning.learner import Learner


@pytest.fixture(scope="module")
def overfitted():
    with repeatable(0):
        learner = Learner(nn.Sequential(nn.Linear(20, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 2)))
        inputs = torch.randn(340, 20)
        labels = (inputs[:, 0] + torch.randn(340) > 0).long()
        own, unseen = Samples.of(inputs[:40], labels[:40]), Samples.of(inputs[40:], labels[40:])
        learner.train(own, TrainingConfig(epochs=15))
    return learner, learner.vector(), own, unseen


def test_each_sample_is_given_the_unseen_margin_of_its_rank():
    logits, labels = torch.tensor([[9.0, 0], [0, 5]]), torch.tensor([0, 1])
    unseen_logits = torch.tensor([[1.0, 3], [4, 1]]).log()
    targets = unseen_targets(logits, labels, unseen_logits, torch.tensor([0, 0]))
    assert torch.allclose(targets.exp(), torch.tensor([[0.8, 0.2], [0.75, 0.25]]))


def test_the_masked_model_treats_own_samples_more_as_unseen_ones(overfitted):
    learner, model, own, unseen = overfitted
    learner.load(model)
    own_loss, unseen_loss = learner.score(own).loss, learner.score(unseen).loss
    mask = train_mask(learner, own, unseen)

    assert np.array_equal(learner.vector(), model)
    assert mask.dtype == np.float32
    assert not mask[learner.layout.weights :].any()
    assert 0 < np.count_nonzero(mask) < learner.layout.weights
    learner.load(model - mask)
    assert abs(learner.score(own).loss - unseen_loss) < 0.5 * (unseen_loss - own_loss)


def test_samples_that_are_already_treated_as_unseen_need_no_mask(overfitted):
    learner, model, _, unseen = overfitted
    learner.load(model)
    assert not train_mask(learner, unseen, unseen).any()


def test_no_sample_is_asked_to_become_surer():
    logits, labels = torch.tensor([[1.0, 0]]), torch.tensor([0])
    assert torch.equal(unseen_targets(logits, labels, 5 * logits, labels), logits.log_softmax(1))
