"""Tune a pretrained text classifier with LoRA, and have one member leave. Only the adapters travel.

    REVIEWS=folder python lora_text.py

The folder has a .tsv file for each of three members: a header, then a text and a label (0 or 1) a line.
"""

import logging
import os
import random
import sys
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import verifi

BASE = "sentence-transformers/all-MiniLM-L6-v2"
SETTINGS = ["federation.rounds=3", "unlearning.slices=2", "unlearning.checking_rounds=2"]

Rows = list[tuple[str, int]]


def read_reviews(file: Path) -> Rows:
    rows = (line.rpartition("\t") for line in file.read_text("utf-8").strip().split("\n")[1:])
    return [(text, int(label)) for text, _, label in rows]


def batches(rows: Rows) -> list[Rows]:
    """Texts of about one length need little padding."""
    rows = sorted(rows, key=lambda row: len(row[0]))
    return [rows[start : start + 16] for start in range(0, len(rows), 16)]


class Sentiment(verifi.TorchTask):
    """Every fifth review is held out. The server, whose partition is None, evaluates on all of those."""

    def __init__(self, partition: int | None) -> None:
        base = AutoModelForSequenceClassification.from_pretrained(BASE, num_labels=2)
        adapters = LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16, target_modules=["query", "value"])
        super().__init__(get_peft_model(base, adapters))
        self.tokenizer = AutoTokenizer.from_pretrained(BASE)
        files = sorted(Path(os.environ["REVIEWS"]).glob("*.tsv"))
        sites = [read_reviews(file) for file in (files if partition is None else [files[partition]])]
        self.training = batches([row for site in sites for at, row in enumerate(site) if at % 5])
        self.held_out = batches([row for site in sites for row in site[::5]])

    def run(self, rows: Rows) -> tuple[torch.Tensor, int]:
        """A batch's loss, and how many of its labels the model gets right."""
        texts, labels = [text for text, _ in rows], torch.tensor([label for _, label in rows]).to(self.device)
        tokens = self.tokenizer(texts, padding=True, truncation=True, max_length=48, return_tensors="pt")
        outputs = self.module(**tokens.to(self.device), labels=labels)
        return outputs.loss, int((outputs.logits.argmax(1) == labels).sum())

    def train(self, round_number: int) -> int:
        optimizer = torch.optim.AdamW(
            [p for p in self.module.parameters() if p.requires_grad], 2e-3, weight_decay=0
        )
        self.module.train()
        for batch in random.sample(self.training, len(self.training)):
            optimizer.zero_grad()
            self.run(batch)[0].backward()
            optimizer.step()
        return sum(map(len, self.training))

    @torch.no_grad()
    def evaluate(self) -> tuple[int, dict[str, float]]:
        self.module.eval()
        count, loss, correct = sum(map(len, self.held_out)), 0.0, 0
        for rows in self.held_out:
            mean_loss, right = self.run(rows)
            loss, correct = loss + len(rows) * float(mean_loss), correct + right
        return count, {"loss": loss / count, "accuracy": correct / count}


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("verifi").setLevel(logging.INFO)
    settings = [*SETTINGS, *sys.argv[1:]]
    summary = verifi.simulate("custom", "runs/lora", task=Sentiment, settings=settings, leave={"client-1": 4})
    print(f"{summary.scores_in_words()}; client-1: {summary.leavers[0].headline()}")
    print("Proof:", summary.leavers[0].proof.in_words())
