"""The short names that studies use, and what they stand for."""

METHOD = "unlearning.method"
NEVER_LEAVES = "nt"
REFERENCE = "rt"
CONTROLS = ("nf", "rt", "unwind")
EVERY_METHOD = ("nf", "rt", "rtb", "s2u", "dp", "cgs", "ggs", "igs", "unwind")
PAPER_METRICS = {"accuracy": "Accuracy", "loss": "Loss", "kl": "KL from uniform", "influence": "Influence"}

METHOD_NAMES = {
    "nt": ("never leaving", "The client stays, and goes on training."),
    "nf": ("natural forgetting", "The control: the leaver stops training, and nothing is taken out."),
    "rt": ("retraining", "The reference: every round again from the first model, without the leaver."),
    "rtb": ("retraining from a breakpoint", "The rounds since a checkpoint again, without the leaver."),
    "s2u": ("scale-to-unlearn", "Scales the leaver's update down, and moves back towards a checkpoint."),
    "dp": ("differential privacy", "Adds a scaled update of the leaver, and noise."),
    "cgs": ("calibrated gradient subtraction", "Subtracts estimates of the leaver's updates."),
    "ggs": ("generated gradient subtraction", "Subtracts a mask that the leaver trains."),
    "igs": ("individual gradient subtraction", "Subtracts the leaver's stored updates, scaled down."),
    "unwind": ("", "Subtracts the leaver's whole contribution in slices, while the others train on."),
    "federaser": (
        "FedEraser",
        "Rebuilds the model from short trainings, scaled to the stored updates' norms.",
    ),
    "pga": ("projected gradient ascent", "The leaver maximises its loss, and the others train on."),
    "puf": ("negated pseudo-gradient", "Subtracts a multiple of one last update, and the others train on."),
    "negation": ("NoT", "Negates the first layer's weights, and the others train on."),
}
MARKER_NAMES = {
    "em": "erroneous memory",
    "fm": "forgettable memory",
    "me": "model embedding",
    "bf": "boundary fingerprint",
    "bn": "BadNets backdoor",
    "none": "the leaver's data as it is",
}


def spelled_out(method: str) -> str:
    name, _ = METHOD_NAMES.get(method, ("", ""))
    return f"{method} ({name})" if name else method
