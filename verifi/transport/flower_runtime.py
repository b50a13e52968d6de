"""What both apps need when Flower's own runtimes start them, and not our command line."""

import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError

from ..core.errors import UsageError
from ..core.record import first_fault

_REPEAT_SECONDS = 30


class FlowerSettings(BaseModel):
    """Reads and validates settings from one of Flower's flat tables, whose keys are spelled with dashes."""

    model_config = ConfigDict(frozen=True, alias_generator=lambda name: name.replace("_", "-"))

    @classmethod
    def read(cls, table: Mapping[str, object], option: str) -> Self:
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise UsageError(f"In {option}, {first_fault(error)}.", "See docs/flower.md.") from error


def absolute_folder(text: str, option: str) -> Path:
    path = Path(text).expanduser()
    if not path.is_absolute():
        raise UsageError(
            f"{option} needs an absolute path under `state`, as Flower chooses the working folder.",
            f"Add {option} \"state='/path/to/folder'\".",
        )
    return path


class _WithoutRepeats(logging.Filter):
    _last = ("", 0.0)

    def filter(self, record: logging.LogRecord) -> bool:
        text, when = self._last
        is_news = record.getMessage() != text or record.created > when + _REPEAT_SECONDS
        if is_news:
            self._last = record.getMessage(), record.created
        return is_news


class _IntoFlowersLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger("flwr").log(record.levelno, "VeriFi: %s", record.getMessage())


def log_to_flower(*, among_its_lines: bool = False) -> None:
    """Flower collects what an app prints, and shows it with `flwr run --stream` or `flwr log`."""
    logger = logging.getLogger("verifi")
    if not logger.handlers:
        handler = _IntoFlowersLog() if among_its_lines else logging.StreamHandler(sys.stdout)
        handler.addFilter(_WithoutRepeats())
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
