"""The records in a study's folder: its plan, and the results of its runs."""

from pathlib import Path
from typing import Literal, TypeVar

from pydantic import Field, JsonValue, ValidationError

from ...core.errors import UsageError
from ...core.evidence.verdict import Verdict
from ...core.record import Record
from ...storage.files import make_folder, write_atomically

R = TypeVar("R", bound=Record)

Measurements = dict[str, float | None]


class UnsuitableError(UsageError):
    """Says why a run cannot be made on this data, which is no failure."""


class Trial(Record):
    """A run's place in a study. Several places may hold the same run."""

    part: str
    labels: dict[str, str]
    key: str


class Plan(Record):
    """Lists a study's trials in its folder, so that the report can be drawn again from there."""

    name: str
    built_in: bool
    seeds: tuple[int, ...]
    settings: dict[str, JsonValue]
    trials: list[Trial]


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


def load_result(folder: Path, key: str) -> Result | None:
    """Figures that were not taken in an equal round compare with no others, so that run is still to do."""
    result = load(result_path(folder, key), Result)
    return None if result and result.figures and "equal_round" not in result.figures else result
