"""The part of the public API that needs PyTorch. It is loaded when one of these names is first used."""

from .data.samples import Samples
from .learning.descent import Descent
from .learning.learner import Learner
from .learning.models import MODELS
from .learning.torch_task import TorchTask
from .markers.marker import Bench, Marker, SampleMarker, as_marks
from .markers.metrics import METRICS

__all__ = [
    "METRICS",
    "MODELS",
    "Bench",
    "Descent",
    "Learner",
    "Marker",
    "SampleMarker",
    "Samples",
    "TorchTask",
    "as_marks",
]
