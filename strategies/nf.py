"""Natural forgetting: the leaver stops taking part, and nothing else happens. The control."""

from .method import Job, Method


class NaturalForgetting(Method):
    name = "nf"

    def begin(self, job: Job) -> None:
        self.loop.note("Nothing was taken out of the model: the leaver only stopped taking part.")
