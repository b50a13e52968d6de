"""What the wrapper and the mod add to the app's own messages, and take out before the app sees them."""

import zlib
from typing import TypeVar

from flwr.app import ConfigRecord, RecordDict
from pydantic import Field, ValidationError

from ..core.errors import ProtocolError
from ..core.layout import Vector
from ..core.messages import PROTOCOL_VERSION, MemberStatus, Poll, Train, Update
from ..core.record import Record, first_fault
from ..transport.wire import other_protocol

R = TypeVar("R", bound=Record)

_KEY = "verifi.envelope"
# The legacy API rebuilds every message from these records, and would drop any other.
_LEGACY_RECORDS = ("fitins.config", "evaluateins.config", "fitres.metrics", "evaluateres.metrics")


class AppRequest(Record):
    """Rides on a message of the app's: `Train` on one for training, and `Poll` on one for evaluation."""

    version: int = PROTOCOL_VERSION
    task: Train | Poll = Field(discriminator="kind")
    weighted_by: str
    """The metric of a reply that the strategy weighs it by."""
    model_key: str = ""
    """Which of the message's records of arrays is the model."""


class AppReply(Record):
    """Rides on the app's reply. A node that has given notice sends it alone."""

    status: MemberStatus
    update: Update | None = None
    checksum: int | None = None
    """Of the update as the member recorded it, to notice a mod that changes it afterwards."""
    has_weight: bool = True
    remembers: bool = False
    """The app keeps arrays in the node's `context.state`."""
    fault: str | None = Field(None, max_length=1000)
    """Why the app's reply is no update to the model."""


def checksum_of(update: Vector) -> int:
    return zlib.crc32(update.data)


def enclose(content: RecordDict, record: Record) -> RecordDict:
    """A copy, since a round's messages share their records."""
    place = _place_in(content)
    fields = content.get(place)
    own = dict(fields) if isinstance(fields, ConfigRecord) else {}
    return RecordDict({**content, place: ConfigRecord(own | {_KEY: record.model_dump_json()})})


def take_out(content: RecordDict, kind: type[R]) -> tuple[R | None, RecordDict]:
    """The record, if there is one, and the content as it was without it."""
    place = _place_in(content)
    fields = content.get(place)
    if not isinstance(fields, ConfigRecord) or not isinstance(text := fields.get(_KEY), str):
        return None, content
    rest = dict(content) | {place: ConfigRecord({key: value for key, value in fields.items() if key != _KEY})}
    rest.pop(_KEY, None)
    try:
        record = kind.model_validate_json(text)
    except ValidationError as error:
        raise ProtocolError(
            f"VeriFi's part of it is malformed ({first_fault(error)}).",
            "Run the same release of VeriFi on both sides.",
        ) from error
    if isinstance(record, AppRequest) and record.version != PROTOCOL_VERSION:
        raise other_protocol(record.version)
    return record, RecordDict(rest)


def _place_in(content: RecordDict) -> str:
    return next((name for name in _LEGACY_RECORDS if name in content), _KEY)
