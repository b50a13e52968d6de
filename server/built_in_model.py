"""An earlier name, until its importers have moved."""

from .first_model import announce_schema as announce_schema
