"""How a leaver marks the model."""

from pydantic import Field, JsonValue

from .record import Settings


class MarkingConfig(Settings):
    threshold: float = Field(0.5, ge=0.1, le=1)
    """The share of the change that marking caused which must be undone for the marker to pass."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Parameters for markers from other packages."""
