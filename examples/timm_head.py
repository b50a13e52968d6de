"""Train a new head on a pretrained ResNet, and have one member leave. Only the head travels.

    IMAGES=folder python timm_head.py

The folder has a folder of images for each class.
"""

import logging
import os
import sys

import timm
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Subset
from torchvision import datasets, transforms

import verifi

MEMBERS = 3
SETTINGS = ["federation.rounds=10", "unlearning.slices=4", "unlearning.checking_rounds=4"]


class NewHead(verifi.TorchTask):
    """Each member has a quarter of the images, and the server evaluates on the last quarter."""

    def __init__(self, partition: int | None) -> None:
        normalise = transforms.Normalize(timm.data.IMAGENET_DEFAULT_MEAN, timm.data.IMAGENET_DEFAULT_STD)
        prepare = transforms.Compose([transforms.Resize((128, 128)), transforms.ToTensor(), normalise])
        images = datasets.ImageFolder(os.environ["IMAGES"], prepare)
        resnet = timm.create_model("resnet18.a1_in1k", pretrained=True).requires_grad_(False)
        resnet.reset_classifier(len(images.classes))
        # In eval mode BatchNorm's statistics stay as they were published, so they need not travel either.
        super().__init__(resnet.eval(), freeze_buffers=True)
        own = Subset(images, range(MEMBERS if partition is None else partition, len(images), MEMBERS + 1))
        # The base never changes, so each image goes through it only once.
        batches = [(self.features_of(batch), labels) for batch, labels in DataLoader(own, 64)]
        self.features, self.labels = (torch.cat(each).to(self.device) for each in zip(*batches, strict=True))

    @torch.no_grad()
    def features_of(self, images: torch.Tensor) -> torch.Tensor:
        return self.module.global_pool(self.module.forward_features(images.to(self.device)))

    def train(self, round_number: int) -> int:
        optimizer = torch.optim.AdamW(self.module.fc.parameters(), lr=3e-3, weight_decay=0)
        for batch in torch.randperm(len(self.labels)).split(32):
            optimizer.zero_grad()
            cross_entropy(self.module.fc(self.features[batch]), self.labels[batch]).backward()
            optimizer.step()
        return len(self.labels)

    @torch.no_grad()
    def evaluate(self) -> tuple[int, dict[str, float]]:
        logits = self.module.fc(self.features)
        accuracy = (logits.argmax(1) == self.labels).float().mean()
        return len(self.labels), {
            "loss": float(cross_entropy(logits, self.labels)),
            "accuracy": float(accuracy),
        }


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("verifi").setLevel(logging.INFO)
    settings = [*SETTINGS, *sys.argv[1:]]
    summary = verifi.simulate("custom", "runs/timm", task=NewHead, settings=settings, leave={"client-1": 11})
    print(f"{summary.scores_in_words()}; client-1: {summary.leavers[0].headline()}")
    print("Proof:", summary.leavers[0].proof.in_words())
