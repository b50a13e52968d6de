"""A new marker: a few of the leaver's samples, upside down, all under the first label."""

import tempfile

import torch

import verifi


class UpsideDown(verifi.SampleMarker):
    metric = "loss"
    forgetting = "raises"

    def unsuitable(self, bench: verifi.Bench) -> str | None:
        return None if bench.data.schema.kind == "images" else "It needs images."

    def choose(self, bench: verifi.Bench, history: verifi.Arrays) -> verifi.Arrays:
        positions = torch.randperm(len(bench.data.train))[:8]
        return verifi.as_marks(bench.data.train.inputs(positions).flip(-2), torch.zeros_like(positions))

    def took_hold(self, unmarked: float, marked: float) -> bool:
        return marked < unmarked / 2


# A package would list it under [project.entry-points."verifi.markers"] instead.
verifi.MARKERS.register("upside-down", UpsideDown)

if __name__ == "__main__":
    settings = {
        "model.name": "mlp",
        "model.width": 64,
        "federation.rounds": 12,
        "unlearning.checking_rounds": 2,
    }
    with tempfile.TemporaryDirectory() as out:
        summary = verifi.simulate(
            "demo", out, settings=settings, leave={"client-3": 12}, marker="upside-down"
        )
    print(summary.leavers[0].headline())
