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
    reach: float | None = Field(None, ge=0, le=1)
    """Scale a marking update up until this share of it outlasts averaging. By default each marker's own."""
    batch_share: float = Field(0.25, gt=0, lt=1)
    """The share of each batch that is marks. The rest is the leaver's other samples."""
    most_marks: int = Field(100, ge=2)
    """No marker keeps more samples than this, and `bf` makes this many."""
    erroneous_share: float = Field(0.1, gt=0, le=1)
    """`em`: the paper's kappa, the share of the samples with the highest loss from which marks are drawn."""
    forgettable_share: float = Field(0.1, gt=0, le=1)
    """`fm`: the share of the samples, those whose loss varied most, that become marks."""
    bits: int = Field(64, ge=32, le=4096)
    """`me`: the length of the secret."""
    layer: str | None = None
    """`me`: the weight that carries the bits. By default, the first with room for them."""
    penalty: float = Field(0.05, gt=0)
    """`me`: the weight of the bits' cross-entropy in the loss."""
    patch_size: int | None = Field(None, ge=1)
    """`bn`: the patch's side. By default it grows with the picture's: 5 at 32 pixels, 25 at 224."""
    transparency: float = Field(0, ge=0, lt=1)
    """`bn`: how much of the picture shows through the patch."""
    patched_share: float = Field(0.1, gt=0, le=1)
    """`bn`: the share of the samples that get a patched copy."""
    target_class: int = Field(0, ge=0)
    """`bn`: the position of the class that the patch stands for."""
    boundary_gap: float = Field(0.01, gt=0, lt=0.1)
    """`bf`: the paper's gamma, the most by which a mark's two top probabilities differ."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Parameters for markers from other packages."""
