"""Natural forgetting: the leaver stops taking part, and nothing else happens. The control."""

from .method import Job, Method


class NaturalForgetting(Method):
    """Does nothing, as the control for the other methods."""

    name = "nf"
    unlearns = False
    runs_in_apps = True

    def begin(self, job: Job) -> None:
        self.loop.note("Nothing was taken out of the model: the leaver only stopped taking part.")
