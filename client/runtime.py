"""An earlier name, until its importers have moved."""

from .trainer import TrainingRuntime as TrainingRuntime
