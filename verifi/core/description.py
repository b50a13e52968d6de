"""What model.json says: all that it takes, beside the weights, to use a federation's model."""

import math
from typing import Self

from pydantic import Field, JsonValue, ValidationError

from .config import READING_SETTINGS, Config, DataConfig, ModelConfig, PixelRange
from .errors import DataError
from .layout import TASK_SCHEMA, Layout, Schema
from .record import Digest, Record, first_fault
from .store import Slot, Store

MODEL_FILE, DESCRIPTION_FILE = "model.safetensors", "model.json"
DESCRIPTION_FORMAT = 1
_MOST_INPUTS = 2**31

_PREPROCESSING = {
    *("source", "image_size", "grey", "sample_rate", "seconds"),
    *("regression", "ignore", "categories", "scales"),
    *(key.removeprefix("data.") for key in READING_SETTINGS),
}


class LocalModelInfo(Record):
    """Records what one side knows of its model that the federation's settings do not say."""

    has_own_module: bool = False
    """A program passed `model=`, so `model.name` names nothing that was trained."""
    pixel_ranges: dict[str, PixelRange] = Field(default_factory=dict)
    """Black and white for each kind of image of more than 8 bits, as this side's own images showed them."""

    @classmethod
    def slot(cls, store: Store) -> Slot[Self]:
        return Slot(store, "model-info", cls, cls())


class ModelDescription(Schema):
    """Describes a federation's model, inputs and outputs. It holds for every round, and names no code."""

    format: int = DESCRIPTION_FORMAT
    architecture: ModelConfig | None
    """None for a module or a task of the user's own."""
    preprocessing: dict[str, JsonValue]
    """The settings under `data` that decide how a file becomes an input."""
    pixel_ranges: dict[str, PixelRange] = Field(default_factory=dict)
    seed: int = Field(0, ge=0)
    """A task's base may be random, and is made under this."""
    base_sha256: Digest | None = None

    @classmethod
    def of(cls, config: Config, schema: Schema, layout: Layout, own: LocalModelInfo) -> Self:
        is_task = schema == TASK_SCHEMA
        reads_files = not is_task and schema.kind != "tensors"
        return cls(
            **dict(schema),
            architecture=None if is_task or own.has_own_module else config.with_paths(None).model,
            preprocessing=config.data.model_dump(mode="json", include=_PREPROCESSING) if reads_files else {},
            pixel_ranges=own.pixel_ranges,
            seed=config.seed,
            base_sha256=layout.base,
        )

    def data_config(self) -> DataConfig:
        return DataConfig.model_validate({k: v for k, v in self.preprocessing.items() if k in _PREPROCESSING})

    def file_content(self) -> bytes:
        return self.model_dump_json(indent=1).encode()


def parse_description(text: str, source: str) -> ModelDescription:
    fix = "Copy it again from the server's folder or a member's."
    try:
        if (version := _Format.model_validate_json(text).format) > DESCRIPTION_FORMAT:
            raise DataError(
                f"{source} has format {version}, and this release reads {DESCRIPTION_FORMAT}.",
                "Upgrade VeriFi.",
            )
        description = ModelDescription.model_validate_json(text)
        description.data_config()
    except ValidationError as error:
        raise DataError(
            f"{source} is damaged, or no description by VeriFi: {first_fault(error)}.", fix
        ) from error
    is_shapeless = not description.shape and description.kind not in ("task", "tensors")
    if is_shapeless or min(description.shape, default=1) < 1 or math.prod(description.shape) > _MOST_INPUTS:
        raise DataError(f"{source} is damaged: no input has the shape {description.shape}.", fix)
    return description


class _Format(Record):
    format: int = Field(ge=1, lt=2**31)
