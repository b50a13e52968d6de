from .verdict import EXIT_STATUS as EXIT_STATUS  # TRANSITION
