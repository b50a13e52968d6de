import pytest
import torch
from torch import nn

from verifi.data.samples import Samples
from verifi.lab.studies.baseline_tests import grad_cam, membership
from verifi.learning.learner import Learner


def test_membership_inference_on_losses_that_are_known():
    module = nn.Linear(1, 2, bias=False)
    module.weight.data = torch.tensor([[1.0], [0.0]])

    def samples(*margins):
        """The larger the margin, the lower the loss."""
        return Samples.of(
            torch.tensor(margins).float()[:, None], torch.zeros(len(margins), dtype=torch.int64)
        )

    figures = membership(Learner(module), samples(9, 5, 2.5, 0), samples(4, 5, 6), samples(1, 2, 3, 7))
    assert figures == {"membership_share": 0.5, "membership_share_unseen": 0.25, "membership_auc": 9 / 16}


def test_grad_cam_points_at_what_the_class_rests_on():
    module = nn.Sequential(nn.Conv2d(2, 2, 1, bias=False), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    module[0].weight.data = torch.eye(2)[:, :, None, None]
    sample = torch.zeros(1, 2, 4, 4)
    sample[0, 0, 3, 3], sample[0, 1, 0, 1], sample[0, 1, 2, 2] = 5, 4, 1
    assert grad_cam(Learner(module), sample, 0).nonzero().tolist() == [[3, 3]]
    assert grad_cam(Learner(module), sample, 1) == pytest.approx(sample[0, 1] / 4)
    assert grad_cam(Learner(nn.Sequential(nn.Flatten(), nn.Linear(32, 2))), sample, 0) is None
