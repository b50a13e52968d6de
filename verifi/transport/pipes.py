"""Sends objects between processes. A large buffer goes from memory to memory, and is never pickled."""

import os
import pickle
import socket
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from .wire import LARGE_BYTES


def widen(*ends: Connection) -> None:
    """Let a small model be handed over without waiting for the other process to be scheduled."""
    for end in ends if os.name == "posix" else ():
        with socket.socket(fileno=os.dup(end.fileno())) as wrapped, suppress(OSError):
            wrapped.setblocking(True)
            wrapped.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)


def send(pipe: Connection, value: object) -> None:
    large: list[memoryview] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        # On Windows a pipe has no file descriptor.
        if buffer.raw().nbytes < LARGE_BYTES or os.name != "posix":
            return True
        large.append(buffer.raw())
        return False

    pickled = pickle.dumps(value, protocol=5, buffer_callback=is_small)
    pipe.send((pickled, [len(view) for view in large]))
    for view in large:
        while view:
            view = view[os.write(pipe.fileno(), view) :]


def receive(pipe: Connection) -> Any:
    pickled, sizes = pipe.recv()
    buffers = [np.empty(size, np.uint8).data for size in sizes]
    for rest in buffers:
        while rest:
            if not (count := os.readv(pipe.fileno(), [rest])):
                raise EOFError
            rest = rest[count:]
    return pickle.loads(pickled, buffers=buffers)
