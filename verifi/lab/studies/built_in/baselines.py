"""The appendix of Gao et al.: parameter differences, membership inference and Grad-CAM."""

import base64

from ....reports.page import Gallery, Section
from ..analysis import ResultSet, column
from ..names import EVERY_METHOD, METHOD, NEVER_LEAVES
from ..plan import Study, Sweep, like_the_paper


def _gallery(seed: str, runs: ResultSet) -> Gallery | None:
    drawn = [(one.label(METHOD), one.result, "equal") for one in runs if "equal" in one.result.pictures]
    if not drawn:
        return None
    first = drawn[0][1]
    images = [("sample", first.pictures["sample"])]
    for name, result, when in [("before", first, "before"), *drawn]:
        images.append((f"{name}: {result.figures[f'backdoor_{when}']:.0%}", result.pictures[when]))
    caption = "Before unlearning, and after it by each method, with the backdoor's success on unseen samples."
    return Gallery(f"Seed {seed}", caption, [(label, base64.b64decode(png)) for label, png in images])


def _sections(results: ResultSet) -> list[Section]:
    runs = results.part("unmarked")
    leavers = runs.where(METHOD, *(runs.split(METHOD).keys() - {NEVER_LEAVES}))
    columns = {
        "Distance": column("distance_equal"),
        "Cosine": column("cosine_equal", ".3f"),
        "Distance right after unlearning": column("distance"),
        "Leaver's data taken for members": column("membership_share_equal", ".1%"),
        "Unseen data taken for members": column("membership_share_unseen_equal", ".1%"),
        "AUC": column("membership_auc_equal", ".3f"),
    }
    fraction, auc = "fraction of the leaver's samples", "AUC, against unseen samples"
    return [
        Section("The tracer, for comparison", "", runs.verdicts(METHOD)),
        Section(
            "Parameters",
            "Against the last model before unlearning. For nf, this is how far training alone moves a model.",
            leavers.dots("Euclidean distance", "distance_equal", "distance"),
            leavers.dots("Cosine similarity", "cosine_equal", "cosine"),
        ),
        Section(
            "Membership inference",
            "The attack takes a sample with a low loss for a member of the training set.",
            runs.dots("Taken for members", "membership_share_equal", fraction, percent=True),
            runs.dots("The attack's power", "membership_auc_equal", auc, "0.5 is guessing."),
            runs.table("All figures", [METHOD], columns),
        ),
        Section(
            "Grad-CAM",
            "Where a model with convolutions looks for the backdoor's class, in an unseen sample with the "
            "leaver's patch in its lower right corner. Each image is scaled to its own peak.",
            *(_gallery(seed, each) for seed, each in results.part("backdoor").split("seed").items()),
        ),
    ]


STUDY = Study(
    name="baselines",
    question="Can parameter distances, membership inference or saliency maps show that a client is gone?",
    sweeps=[
        Sweep("unmarked", {"marker": ["none"], METHOD: [NEVER_LEAVES, *EVERY_METHOD]}),
        Sweep("backdoor", {"marker": ["bn"], METHOD: EVERY_METHOD}),
    ],
    sections=_sections,
    defaults=like_the_paper,
)
