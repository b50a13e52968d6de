# TRANSITION
from .outputs import close_case as close_case
from .outputs import description_of as description_of
from .outputs import keep_copy as keep_copy
from .state import ClientState

held_version = ClientState.held_model
