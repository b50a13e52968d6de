"""Goes once cli/experiments.py and docs/generate.py no longer need it."""

from .api.simulation import DEFAULT_MARKER, simulate
from .configuration.descriptions import describe_settings
from .core.config import Config

__all__ = ["DEFAULT_MARKER", "Config", "simulate"]

describe_settings()
