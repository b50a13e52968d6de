"""How a leaver marks the model."""

from pydantic import Field, JsonValue

from .record import Settings


class MarkingConfig(Settings):
    threshold: float = Field(0.5, ge=0.1, le=1)
    """The share of the change that marking caused which must be undone for the marker to pass."""
    steps: int = Field(100, ge=1)
    """Steps of SGD in one marking round, each on `training.batch_size` samples."""
    learning_rate: float = Field(0.01, gt=0)
    """The rate of that SGD."""
    momentum: float = Field(0.9, ge=0, lt=1)
    """Its momentum."""
    weight_decay: float = Field(2e-4, ge=0)
    """Its weight decay."""
    clip_norm: float | None = Field(5, gt=0)
    """Scale longer gradients down to this length. Marks start with a high loss, and so with long ones."""
    batch_share: float = Field(0.25, gt=0, lt=1)
    """The share of each batch that is marks. The rest is the leaver's other samples."""
    most_marks: int = Field(100, ge=2)
    """No marker keeps more samples than this."""
    erroneous_share: float = Field(0.1, gt=0, le=1)
    """`em`: the paper's kappa, the share of the samples with the highest loss from which marks are drawn."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Parameters for markers from other packages."""
