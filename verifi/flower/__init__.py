"""Adds VeriFi to an existing Flower app: a mod for its `ClientApp`, and a wrapper for its strategy."""

from .mod import verifi_mod
from .unlearning import Unlearning

__all__ = ["Unlearning", "verifi_mod"]
