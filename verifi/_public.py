"""Everything that `verifi` exports."""

from .lab.api import check, join, leave, serve, simulate
from .learning.learner import Descent, Learner
from .learning.models import MODELS
from .learning.samples import Samples
from .markers.marker import Arrays, Bench, Marker
from .markers.metrics import METRICS
from .markers.registry import MARKERS
from .markers.sample_marker import SampleMarker, as_marks
from .protocol.config import Config
from .protocol.data_config import ModelConfig, Schema
from .protocol.errors import (
    ConfigError,
    DataError,
    NetworkError,
    RefusedError,
    SignatureError,
    StateError,
    UsageError,
    VerifiError,
)
from .protocol.layout import Vector
from .protocol.receipt import Claim, Judgement
from .protocol.summary import Summary
from .protocol.verdict import Verdict
from .server.membership import forget, invite
from .storage.config_file import load_config
from .storage.receipt_file import read_receipt
from .strategies.method import GiveWay, Job, Loop, Method, Round
from .strategies.registry import METHODS, RULES
from .strategies.rule import Rule
from .strategies.updates import Contribution

__all__ = [
    "MARKERS",
    "METHODS",
    "METRICS",
    "MODELS",
    "RULES",
    "Arrays",
    "Bench",
    "Claim",
    "Config",
    "ConfigError",
    "Contribution",
    "DataError",
    "Descent",
    "GiveWay",
    "Job",
    "Judgement",
    "Learner",
    "Loop",
    "Marker",
    "Method",
    "ModelConfig",
    "NetworkError",
    "RefusedError",
    "Round",
    "Rule",
    "SampleMarker",
    "Samples",
    "Schema",
    "SignatureError",
    "StateError",
    "Summary",
    "UsageError",
    "Vector",
    "Verdict",
    "VerifiError",
    "as_marks",
    "check",
    "forget",
    "invite",
    "join",
    "leave",
    "load_config",
    "read_receipt",
    "serve",
    "simulate",
]
