"""Picks the device to train on."""

import re

import torch

from ..protocol.errors import UsageError


def pick_device(choice: str = "auto") -> torch.device:
    """`auto` is a GPU where there is one."""
    choice = choice.lower()
    if choice == "auto":
        choice = (
            "cuda:0" if torch.cuda.device_count() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
    if not (match := re.fullmatch(r"cpu|mps|cuda(?::(\d{1,2}))?", choice)):
        raise UsageError(f"{choice!r} is not a device.", "Use auto, cpu, cuda:N or mps.")
    if choice == "mps" and not torch.backends.mps.is_available():
        raise UsageError("This machine has no Apple GPU.", "Use --device cpu.")
    if choice.startswith("cuda"):
        index, count = int(match[1] or 0), torch.cuda.device_count()
        if index >= count:
            raise UsageError(
                f"There is no {choice}: PyTorch sees {count} CUDA devices.", "Use --device auto."
            )
        return torch.device("cuda", index)
    return torch.device(choice)
