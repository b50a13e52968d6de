from .audit import as_it_stands as as_it_stands  # TRANSITION
