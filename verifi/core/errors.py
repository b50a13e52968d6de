"""Expected errors. Each names its cause and its fix, and is shown without a traceback."""

import difflib
from collections.abc import Iterable


class VerifiError(Exception):
    """Reports something that the user can understand and fix: its `cause`, and the `fix`."""

    exit_status = 1

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        # A cause that quotes a line of code ends with a line break.
        return f"{self.cause}{'' if self.cause[-1:].isspace() else ' '}{self.fix}".strip()


class UsageError(VerifiError):
    """Reports that a command or function was called wrongly."""

    exit_status = 2


class ConfigError(UsageError):
    """Reports invalid settings."""


class TaskError(ConfigError):
    """Reports that a user's task is missing, raised an exception or broke its contract."""

    may_pass = False
    """Whether another try may succeed, as after a lack of memory."""


class DataError(UsageError):
    """Reports that data or a model file is missing, damaged or unsuitable."""


class StateError(VerifiError):
    """Reports that a state folder cannot be read or written."""


class ProtocolError(VerifiError):
    """Reports that the other side sent something that the protocol does not allow."""


class NetworkError(VerifiError):
    """Reports that an address cannot be listened on or reached."""


class RefusedError(VerifiError):
    """Reports that the server will not have this client, or the client will not trust this server."""


class SignatureError(VerifiError):
    """Reports that a signed record is damaged, altered or signed by someone else."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The fix for a word that is not among the known ones."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices)}."
