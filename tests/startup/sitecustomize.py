"""Python runs this first in every process that a test starts. conftest.py puts it on their path."""

import gc
import sys

import stand_ins


def freeze_libraries(phase, _):
    """Their objects are never garbage, and searching them costs a second at a process's start and exit.

    Whatever is made after their import is collected and finalised as usual.
    """
    specs = (getattr(sys.modules.get(name), "__spec__", None) for name in ("torch", "flwr"))
    if phase == "start" and any(getattr(spec, "_initializing", False) for spec in specs):
        gc.freeze()


gc.callbacks.append(freeze_libraries)
stand_ins.put_in_place()
