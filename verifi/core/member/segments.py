# TRANSITION
from .state import _MOVED as _MOVED
from .verifier import case_to_check as case_to_check
