"""A federation's settings. The defaults are those of the `demo` preset."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from .data_config import DataConfig, ModelConfig
from .marking_config import MarkingConfig
from .record import Settings


class TrainingConfig(Settings):
    epochs: int = Field(1, ge=1)
    """Passes over a client's samples in one round."""
    batch_size: int = Field(32, ge=2)
    """Samples in one step."""
    learning_rate: float = Field(0.05, gt=0)
    """The rate of a client's SGD."""
    momentum: float = Field(0.9, ge=0, lt=1)
    """The momentum of a client's SGD, which starts from zero in every round."""
    weight_decay: float = Field(0, ge=0)
    """It also shrinks every past update, and so weakens the tracer."""
    clip_norm: float | None = Field(None, gt=0)
    """Scale longer gradients down to this length."""
    threads: int = Field(1, ge=1, le=256)
    """CPU threads for one client's training. Results depend on it, so the federation fixes it."""


class FederationConfig(Settings):
    clients: int = Field(20, ge=1)
    """Training starts when this many have joined, and a benchmark set is split this many ways."""
    per_round: int = Field(10, ge=1)
    """The size of a round's cohort."""
    rounds: int = Field(60, ge=1)
    """Rounds of training. More are added while a case is open."""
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
    """The share of the cohort that `trimmed-mean` drops at each end."""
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
    method: str | None = None
    """The unlearning method. By default `unwind` under `fedavg`, and `rt` under any other rule."""
    enabled_at: Annotated[int, Field(ge=0)] | Literal["auto"] = 10
    """Cases wait until this round has been played; `auto` waits until the updates have settled."""
    free_stage: bool = False
    """Let a client that gives notice before `enabled_at` go at once, with nothing unlearned."""
    marking_rounds: int = Field(5, ge=0)
    """The most rounds for which a leaver marks."""
    checking_rounds: int = Field(10, ge=1)
    """Rounds after unlearning whose models the leaver receives."""
    slices: int = Field(10, ge=1)
    """`unwind`: the rounds over which a contribution is taken back."""
    tolerated_drop: float = Field(0.1, gt=0, le=1)
    """A fall in accuracy that counts as damage: `unwind` goes back, and any method is reported."""
    rounds_back: int | None = Field(None, ge=1)
    """`rtb`: go back only this far, instead of to before the leaver's first round."""
    subtraction_rate: float = Field(0.01, gt=0)
    """`igs`, `cgs`, `ggs`: the paper's lambda."""
    calibration_share: float = Field(0.5, gt=0, le=1)
    """`cgs`: the share of a round's training that calibration repeats."""
    epsilon: float = Field(0.1, ge=0, le=10)
    """`dp`: the leaver's update is multiplied by exp(epsilon)."""
    delta: float = Field(0, ge=0)
    """`dp`: added to each entry of the leaver's update."""
    noise: float = Field(0.1, ge=0)
    """`dp`: the standard deviation by which each global weight moves."""
    alpha: float = Field(0.1, gt=0, lt=1)
    """`s2u`: scales the leaver's update down."""
    beta: float = Field(1, ge=1)
    """`s2u`: scales the others' updates up."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Parameters for methods from other packages."""


class Config(Settings):
    seed: int = Field(0, ge=0)
    """Every draw but the secrets derives from it."""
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

    def flat(self) -> dict[str, JsonValue]:
        """Every setting under its dotted key."""
        settings = self.model_dump(mode="json")
        return {"seed": settings.pop("seed")} | {
            f"{section}.{key}": value for section, values in settings.items() for key, value in values.items()
        }
