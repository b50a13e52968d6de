"""A federation's settings. The defaults are those of the `demo` preset."""

import hashlib
import json
import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from .record import Settings

# YAML reads the classes `[0, 1]` as numbers.
Word = Annotated[str, Field(coerce_numbers_to_str=True, min_length=1)]


def _listed(value: object) -> object:
    """`a,b` and a lone value are lists too."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return [value] if type(value) in (int, float) else value


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("The value for black must be below that for white")
    return ends


Words = Annotated[tuple[Word, ...], BeforeValidator(_listed)]
PixelRange = Annotated[tuple[float, float], BeforeValidator(_listed), AfterValidator(_rising)]


FLOWER_APP = "flower-app"
"""The `data.source` of a federation that is someone's own Flower app."""
APP_SETTINGS = (
    "federation.clients",
    "federation.round_timeout",
    "federation.rounds",
    "federation.weighting",
    "unlearning.checking_rounds",
    "unlearning.enabled_at",
    "unlearning.extra_rounds",
    "unlearning.free_stage",
    "unlearning.method",
    "unlearning.slices",
    "unlearning.tolerated_drop",
)
"""All that has an effect there."""


class DataConfig(Settings):
    """Says which data is read, and how it is split among clients."""

    source: str = "digits"
    """Which reader to use."""
    path: str | None = None
    """Where the data is on this machine."""
    partition: Literal["iid", "dirichlet", "speaker"] = "iid"
    """How one data set is split among clients."""
    alpha: float = Field(0.5, gt=0)
    """Concentration of the Dirichlet split: the smaller, the more skewed."""
    min_samples: int = Field(4, ge=1)
    """The Dirichlet split gives every client at least this many samples."""
    classes: Words | None = None
    """The federation's classes, in the order of the model's outputs. By default, those in the data."""
    limit: int | None = Field(None, ge=1)
    """Use only this many training samples, picked by the seed."""
    test_limit: int | None = Field(None, ge=1)
    """Use only this many test samples, picked by the seed."""
    holdout: float = Field(0.2, ge=0, lt=1)
    """The fraction of a client's samples that is held out when its data has no test set."""
    image_size: int = Field(32, ge=8, le=1024)
    """Image files are scaled to this height and width."""
    grey: bool = False
    """Read image files as one channel instead of three."""
    sample_rate: int = Field(16_000, ge=4_000, le=96_000)
    """Audio is resampled to this many samples a second."""
    seconds: float = Field(1, ge=0.5, le=60)
    """A clip's duration. A shorter one is padded, and a longer one cut to its loudest stretch."""
    label: Word | None = None
    """The label column of a table, by default its last, or of a table that labels files."""
    regression: bool = False
    """A table's label is a number to predict, and not a class."""
    ignore: Words = ()
    """Columns to leave out, such as names and record numbers."""
    categories: Words = ()
    """Columns that hold categories, even where those look like numbers."""
    scales: dict[Word, tuple[float, Annotated[float, Field(gt=0)]]] = Field(default_factory=dict)
    """Centre and spread of numeric columns. The others' are fixed from the data when a federation starts."""
    encoding: str | None = None
    """The code page of tables that are not Unicode, such as cp1251."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of tables whose numbers do not reveal it."""
    dates: Literal["day-first", "month-first"] | None = None
    """How to read 04/03/2024 in tables whose other dates do not reveal it."""
    header: Annotated[bool | Words | None, Field(union_mode="left_to_right")] = None
    """`false` for a table without a header, or the names of its columns. `true` insists that it has one."""
    sheet: Word | None = None
    """Which sheet of a workbook to read, if several hold a table."""
    class_depth: int | None = Field(None, ge=1)
    """Which folder on the way to a file names its class, from 1. By default it is worked out."""
    label_table: Word | None = None
    """The name of the table that labels the files beside it, if several could."""
    file_column: Word | None = None
    """The column of that table that names the files, if several could."""
    pixel_range: PixelRange | None = None
    """The values of black and white in images of more than 8 bits. By default they suit each member's set."""


READING_SETTINGS = (
    "data.class_depth",
    "data.dates",
    "data.decimal",
    "data.encoding",
    "data.file_column",
    "data.header",
    "data.label",
    "data.label_table",
    "data.pixel_range",
    "data.sheet",
)
"""These say how files were saved, and not what the model sees, so each member may have its own."""


class ModelConfig(Settings):
    """Says which model is trained."""

    name: str = "lenet5"
    """An installed model."""
    norm: Literal["batch", "group"] = "batch"
    """The normalisation layers, in models that have them."""
    width: int | None = Field(None, ge=1, le=8192)
    """Hidden units of `mlp` (256), or filters in the first layer of `small-cnn` and `cnn-lstm` (16)."""
    stem: Literal["auto", "small", "large"] = "auto"
    """`resnet18`: the large stem shrinks images fourfold at once. `auto` uses it from 64 pixels."""
    weights: str | None = None
    """A safetensors file on the server to start from."""


class MarkingConfig(Settings):
    """Sets how a leaver plants its marker."""

    threshold: float = Field(0.5, ge=0.1, le=1)
    """The fraction of marking's effect that must be undone for the marker to pass."""
    steps: int = Field(100, ge=1)
    """Steps of SGD in one marking round, each on `training.batch_size` samples."""
    learning_rate: float = Field(0.01, gt=0)
    """The learning rate for marking."""
    momentum: float = Field(0.9, ge=0, lt=1)
    """The momentum for marking."""
    weight_decay: float = Field(2e-4, ge=0)
    """The weight decay for marking."""
    clip_norm: float | None = Field(5, gt=0)
    """Clip gradients to this norm. Marks start with a high loss, and so with large gradients."""
    reach: float | None = Field(None, ge=0, le=1)
    """Scale a marking update up until this fraction survives averaging. Each marker has a default."""
    batch_share: float = Field(0.25, gt=0, lt=1)
    """The fraction of each batch that is marks. The rest is the leaver's other samples."""
    most_marks: int = Field(100, ge=2)
    """No marker keeps more samples than this, and `bf` makes this many."""
    erroneous_share: float = Field(0.1, gt=0, le=1)
    """`em`: the paper's kappa, the fraction of highest-loss samples from which marks are chosen."""
    forgettable_share: float = Field(0.1, gt=0, le=1)
    """`fm`: the fraction of the samples that become marks."""
    bits: int = Field(64, ge=32, le=4096)
    """`me`: the number of secret bits."""
    layer: str | None = None
    """`me`: the weight that carries the bits. By default, the first with room for them."""
    penalty: float = Field(0.05, gt=0)
    """`me`: the weight of the bits' cross-entropy in the loss."""
    patch_size: int | None = Field(None, ge=1)
    """`bn`: the patch's side. By default it follows the image's shorter side: 5 at 32 pixels, 25 at 224."""
    transparency: float = Field(0, ge=0, lt=1)
    """`bn`: how much of the image shows through the patch."""
    patched_share: float = Field(0.1, gt=0, le=1)
    """`bn`: the fraction of the samples that get a patched copy."""
    target_class: int = Field(0, ge=0)
    """`bn`: the index of the class that the patch triggers."""
    boundary_gap: float = Field(0.01, gt=0, lt=0.1)
    """`bf`: the paper's gamma, the most by which a mark's two top probabilities differ."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Parameters for markers from other packages."""


class TrainingConfig(Settings):
    """Sets a client's local training."""

    epochs: int = Field(1, ge=1)
    """Passes over a client's samples in one round."""
    batch_size: int = Field(32, ge=2)
    """Samples in one step."""
    learning_rate: float = Field(0.05, gt=0)
    """A client's learning rate. For AdamW, 0.001 is usual."""
    optimizer: Literal["sgd", "adamw"] = "sgd"
    """A client's optimiser, which starts afresh in every round."""
    schedule: Literal["constant", "linear", "cosine"] = "constant"
    """How the learning rate falls from round to round."""
    schedule_rounds: int | None = Field(None, ge=1)
    """The round in which it reaches its floor. By default `federation.rounds` at the first start."""
    schedule_floor: float = Field(0.1, gt=0, le=1)
    """The fraction of the learning rate that stays."""
    warmup_rounds: int = Field(0, ge=0)
    """Over this many rounds the learning rate first rises in equal steps."""
    augment: Literal["none", "crop", "flip", "crop-flip"] = "none"
    """`crop` shifts each training image by up to an eighth of its side, and `flip` mirrors half of them."""
    momentum: float = Field(0.9, ge=0, lt=1)
    """The momentum of SGD, or the first beta of AdamW."""
    weight_decay: float = Field(0, ge=0)
    """The round applies it, and not the members. It also shrinks past updates, and so weakens the tracer."""
    clip_norm: float | None = Field(None, gt=0)
    """Clip gradients to this norm."""
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    """Of training's arithmetic. `auto` is `bfloat16` for a large classifier on a GPU that has it."""
    threads: int = Field(1, ge=1, le=256)
    """CPU threads for one client's training. Results depend on it, so the federation fixes it."""

    def in_round(self, number: int) -> Self:
        """With the learning rate that the schedule gives that round."""
        if self.schedule == "constant" and not self.warmup_rounds:
            return self
        factor = min(1, max(1, number) / (self.warmup_rounds + 1))
        if self.schedule != "constant" and self.schedule_rounds:
            falling = max(1, self.schedule_rounds - self.warmup_rounds - 1)
            done = min(1, max(0, number - self.warmup_rounds - 1) / falling)
            left = 1 - done if self.schedule == "linear" else (1 + math.cos(math.pi * done)) / 2
            factor *= self.schedule_floor + (1 - self.schedule_floor) * left
        return self.model_copy(update={"learning_rate": self.learning_rate * factor})


class FederationConfig(Settings):
    """Sets the rounds, their cohorts and the aggregation rule."""

    clients: int = Field(20, ge=1)
    """Training starts when this many have joined, and a benchmark set is split this many ways."""
    per_round: int = Field(10, ge=1)
    """The size of a round's cohort."""
    rounds: int = Field(60, ge=1)
    """Rounds of training. A case adds more, to check and to repair the model."""
    aggregation: str = "fedavg"
    """The aggregation rule."""
    server_lr: float = Field(1, gt=0)
    """A round adds this times the aggregate of the updates to the model."""
    weighting: Literal["equal", "samples"] = "equal"
    """How `fedavg` weighs clients."""
    max_samples: int = Field(10_000, ge=1)
    """With weighting by samples, no client counts for more than this many."""
    faulty: int = Field(1, ge=0)
    """The f of `krum` and `bulyan`: how many bad updates a cohort may hold."""
    trim: float = Field(0.2, ge=0, lt=0.5)
    """The fraction of the cohort that `trimmed-mean` drops at each end."""
    round_timeout: float = Field(300, gt=0)
    """Seconds that the server waits for a client's answer."""
    evaluate_every: int = Field(1, ge=1)
    """Rounds between measurements of accuracy. Unlearning and the last round are always measured."""

    @model_validator(mode="after")
    def _cohort_fits(self) -> Self:
        if self.per_round > self.clients:
            raise ValueError(
                f"federation.per_round ({self.per_round}) cannot exceed federation.clients ({self.clients})"
            )
        return self


class UnlearningConfig(Settings):
    """Sets the unlearning method and the timeline of a case."""

    method: str | None = None
    """The unlearning method. By default `unwind` under `fedavg`, and `rt` under any other rule."""
    enabled_at: Annotated[int, Field(ge=0)] | Literal["auto"] = 10
    """Cases wait until this round is over; `auto` waits until the updates have settled."""
    free_stage: bool = False
    """Let a client that gives notice before `enabled_at` go at once, with nothing unlearned."""
    marking_rounds: int = Field(5, ge=0)
    """The most rounds for which a leaver marks."""
    checking_rounds: int = Field(10, ge=1)
    """Rounds after unlearning whose models the leaver receives."""
    slices: int = Field(10, ge=1)
    """`unwind`: the rounds of subtraction. Left at 10, there are fewer for a small contribution."""
    extra_rounds: int | None = Field(None, ge=0)
    """The most rounds of training that a case may add. By default, 1.5 times what a retraining takes."""
    tolerated_drop: float = Field(0.1, gt=0, le=1)
    """The fall in accuracy that marking or a retraining may cause before it counts as damage."""
    rounds_back: int | None = Field(None, ge=1)
    """`rtb`: go back only this many rounds, instead of to before the leaver's first round."""
    subtraction_rate: float = Field(0.01, gt=0)
    """`igs`, `cgs`, `ggs`: the paper's lambda."""
    calibration_share: float = Field(0.5, gt=0, le=1)
    """`cgs`, `federaser`: the fraction of a round's training that calibration repeats."""
    epsilon: float = Field(0.1, ge=0, le=10)
    """`dp`: the leaver's update is multiplied by exp(epsilon)."""
    delta: float = Field(0, ge=0)
    """`dp`: added to each entry of the leaver's update."""
    noise: float = Field(0.1, ge=0)
    """`dp`: the standard deviation of the noise on each weight."""
    alpha: float = Field(0.1, gt=0, lt=1)
    """`s2u`: scales the leaver's update down."""
    beta: float = Field(1, ge=1)
    """`s2u`: scales the others' updates up."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Parameters for methods from other packages."""


class Config(Settings):
    """Holds all settings of a federation."""

    seed: int = Field(0, ge=0)
    """All randomness except the secrets derives from it."""
    data: DataConfig = DataConfig()
    model: ModelConfig = ModelConfig()
    training: TrainingConfig = TrainingConfig()
    federation: FederationConfig = FederationConfig()
    unlearning: UnlearningConfig = UnlearningConfig()
    marking: MarkingConfig = MarkingConfig()

    @property
    def default_method(self) -> str:
        # Only an average gives each client an exact share to take back.
        return "unwind" if self.federation.aggregation == "fedavg" else "rt"

    @property
    def method(self) -> str:
        return self.unlearning.method or self.default_method

    def with_paths(self, data: str | None, weights: str | None = None) -> Self:
        """The same settings on another machine."""
        return self.model_copy(
            update={
                "data": self.data.model_copy(update={"path": data}),
                "model": self.model.model_copy(update={"weights": weights}),
            }
        )

    def agreed(self) -> dict[str, Any]:
        """What decides a member's samples, its model, and what becomes of them in a round."""
        rounds = {"clients", "server_lr", "weighting", "max_samples"}
        sections: Any = dict.fromkeys(("seed", "data", "model", "training"), True) | {"federation": rounds}
        # Without defaults, so that a setting which a later release adds changes no digest of this.
        return self.with_paths(None).model_dump(mode="json", include=sections, exclude_defaults=True)

    def digest(self) -> str:
        """For a chain's root. Members of format 1 differ in where they keep their tables' scales."""
        agreed = self.with_data(scales={}).agreed()
        return hashlib.sha256(json.dumps(agreed, sort_keys=True).encode()).hexdigest()

    def with_data(self, **changes: object) -> Self:
        return self.model_copy(update={"data": DataConfig.model_validate(dict(self.data) | changes)})

    def flat(self) -> dict[str, JsonValue]:
        """Every setting under its dotted key."""
        settings = self.model_dump(mode="json")
        return {"seed": settings.pop("seed")} | {
            f"{section}.{key}": value for section, values in settings.items() for key, value in values.items()
        }
