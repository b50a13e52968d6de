"""Retraining: replay every round from the first model, without the leaver. The reference."""

from .method import Job, Method


class Retrain(Method):
    """Retrains without the leaver, from the first model."""

    name = "rt"
    provable = True
    replays = True
    starts_over = True
    runs_in_apps = True

    def begin(self, job: Job) -> None:
        self.loop.rewind(0)
