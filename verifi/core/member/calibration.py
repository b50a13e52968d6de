# TRANSITION
from .rescaling import scale_to as scale_to
from .rescaling import tensor_norms as tensor_norms
from .rescaling import without_tracer as without_tracer
