"""The records of runs, which outlast their folders."""

from pathlib import Path
from typing import Literal, TypeVar

from pydantic import Field, ValidationError

from ...core.evidence.verdict import Verdict
from ...core.record import Record
from ...storage.files import make_folder, write_atomically

R = TypeVar("R", bound=Record)

Measurements = dict[str, float | None]

PAPER_METRICS = {"accuracy": "Accuracy", "loss": "Loss", "kl": "KL from uniform", "influence": "Influence"}


class CurvePoint(Record):
    """One model that the leaver received."""

    stage: str
    round: int
    marker: float | None
    z: float | None
    retained: float | None
    data_accuracy: float | None
    data_loss: float | None


class Result(Record):
    """What is kept of one run: how it ended, and what was measured."""

    status: Literal["finished", "diverged", "gave way", "failed", "unsuitable"]
    why: str = ""
    verdict: Verdict | None = None
    model_sha256: str | None = None
    figures: Measurements = Field(default_factory=dict)
    """The same on every repetition, unlike `times`."""
    times: Measurements = Field(default_factory=dict)
    """Empty unless the run had one worker, and did all of its own training."""
    curve: tuple[CurvePoint, ...] = ()
    pictures: dict[str, str] = Field(default_factory=dict)
    """PNGs in Base64."""

    @property
    def is_outdated(self) -> bool:
        """Whether it is from a release that measured nothing in the equal round."""
        return bool(self.figures) and "equal_round" not in self.figures


def save(path: Path, record: Record) -> None:
    make_folder(path.parent)
    write_atomically(path, record.model_dump_json().encode())


def load(path: Path, kind: type[R]) -> R | None:
    """A damaged record counts as none, since its work can be done again."""
    try:
        return kind.model_validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return None


def result_path(folder: Path, key: str) -> Path:
    return folder / "runs" / f"{key}.json"
