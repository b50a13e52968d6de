"""The file that an operator hands to a new client."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self

import pydantic
from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, PlainSerializer, ValidationError

from ..core.errors import UsageError
from ..core.record import Name, first_fault
from ..storage.files import make_folder, write_atomically
from .address import Address
from .certificates import Identity

_MAX_FILE_BYTES = 64 * 1024


def _to_address(value: object) -> Address:
    try:
        return value if isinstance(value, Address) else Address.parse(str(value))
    except UsageError as error:
        raise ValueError(error.cause) from error


class IdentityFile(BaseModel):
    """Stores a client's name, its server's address, and a TLS identity that the server will accept."""

    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)

    format: Literal[1] = 1
    name: Name
    address: Annotated[Address, BeforeValidator(_to_address), PlainSerializer(str, return_type=str)]
    identity: Identity

    @pydantic.model_validator(mode="after")
    def _check_identity(self) -> Self:
        self.identity.check()
        return self

    def write(self, path: Path) -> None:
        make_folder(path.parent, private=True)
        write_atomically(path, self.model_dump_json(indent=2).encode() + b"\n", private=True)

    @classmethod
    def _load(cls, path: Path) -> Self:
        """Raises OSError, or ValueError with a cause that quotes no secret."""
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
        if len(content) > _MAX_FILE_BYTES:
            raise ValueError("it is far too large")
        try:
            # Given bytes, `json` detects UTF-16 and byte-order marks, which Windows tools add.
            fields = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise ValueError("it is not JSON, or is cut short") from error
        if isinstance(fields, dict) and isinstance(fields.get("format"), int) and fields["format"] > 1:
            raise ValueError("a newer VeriFi wrote it, so upgrade this one")
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            raise ValueError(first_fault(error).replace("Value error, ", "").rstrip(".")) from error


class Invitation(IdentityFile):
    """Lets one new client enrol, once.

    Its key is the token: the server lets that identity enrol, and do nothing else. grpcio can demand a
    certificate from every client or from none, so this is what lets enrolment share a port with mutual TLS.
    """

    expires: AwareDatetime

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls._load(path)
        except OSError as error:
            raise UsageError(
                f"Cannot read the invitation {path}: {error.strerror}.",
                "Give the path of the file that `verifi invite` wrote.",
            ) from error
        except ValueError as error:
            raise UsageError(
                f"{path} is not a usable invitation: {error}.",
                "Copy it again, or ask the operator for a new one.",
            ) from error
