"""Worker processes that answer over a pipe, and never outlive their parent.

An array goes from memory to memory. The standard library's pool and loky's pickle it, which takes
eight times the processor time for a ResNet-18.
"""

import copyreg
import gc
import io
import logging
import multiprocessing
import os
import pickle
import queue
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from logging.handlers import QueueHandler
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from flwr.app import Message
from threadpoolctl import threadpool_limits

from ..core.errors import VerifiError
from ..core.progress import raise_if_cancelled
from ..learning.allocator import keep_freed_memory
from ..learning.user_code import in_one_line
from .wire import allow_messages, join, split

_MakeFunction = Callable[[int], Callable[..., Any]]
_CANCELLATION_POLL_SECONDS = 0.1


class WorkerPool:
    """Runs clients' tasks in other processes, for a simulation and for `verifi client --workers`.

    A task's log records and its error come back with its result, as if it had run in this process.
    Flower messages may be among its arguments and its result. Several threads may use the pool at once.
    """

    def __init__(self, make_function: _MakeFunction, workers: int, *, fork: bool) -> None:
        """Each worker calls `make_function` once, with its number, and runs the result on every task."""
        context = multiprocessing.get_context("fork") if fork else multiprocessing.get_context("spawn")
        log_level = logging.getLogger("verifi").getEffectiveLevel()
        self._idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        with ExitStack() as ending:
            for number in range(workers):
                ours, theirs = context.Pipe()
                _widen(ours, theirs)
                self._idle.put(ending.enter_context(ours))
                arguments = theirs, make_function, number, log_level
                process = context.Process(target=_work, args=arguments, daemon=True)
                with theirs, _children_ignoring_ctrl_c(spawned=not fork):
                    process.start()
                    ending.callback(process.join)
                    ending.callback(process.kill)
            self._ending = ending.pop_all()

    def close(self) -> None:
        """Kill the workers, whatever they are doing."""
        self._ending.close()

    def has_idle_worker(self) -> bool:
        return not self._idle.empty()

    def submit(self, *arguments: object) -> Connection:
        """Start a task as soon as a worker is idle. Returns the pipe to that worker, for `result`."""
        worker = None
        while worker is None:
            raise_if_cancelled()
            with suppress(queue.Empty):
                worker = self._idle.get(timeout=_CANCELLATION_POLL_SECONDS)
        with suppress(ConnectionError):  # `result` will report it.
            _send(worker, arguments)
        return worker

    def result(self, worker: Connection) -> Any:
        """Wait for a worker's task, and return or raise what it did."""
        try:
            # A cancelled wait leaves the worker busy: its result would be taken for another task's.
            while not worker.poll(_CANCELLATION_POLL_SECONDS):
                raise_if_cancelled()
            result, records = _receive(worker)
        except (EOFError, ConnectionError):
            result = VerifiError("A worker process died, perhaps for lack of memory.", "Try fewer --workers.")
            records = []
        # Even a dead one goes back, so that every client learns of it.
        self._idle.put(worker)
        for record in records:
            if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
                logger.handle(record)
        if isinstance(result, Exception):
            raise result
        return result


@contextmanager
def _children_ignoring_ctrl_c(*, spawned: bool) -> Iterator[None]:
    """A spawned worker imports for seconds before it can ignore the signal, but it inherits this mask."""
    if sys.platform == "win32":
        yield
        return
    if spawned:
        resource_tracker.ensure_running()  # Starting it later would lift the mask.
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _work(pipe: Connection, make_function: _MakeFunction, number: int, log_level: int) -> None:
    # A forked process inherits its parent's garbage, and finalising some of that, such as gRPC's, can crash.
    gc.freeze()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A forked process inherits its parent's handler.
    threading.Thread(target=_die_with_parent, daemon=True).start()
    # Or a task's DataLoader could start no workers of its own. They end when this process does.
    multiprocessing.current_process().daemon = False
    allow_messages()
    keep_freed_memory()
    # A forked process hangs if it uses the OpenMP threads that its parent started.
    threadpool_limits(1)
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    logger = logging.getLogger("verifi")
    logger.setLevel(log_level)
    # Only the parent shows records, although a forked process inherits its handlers.
    logger.handlers, logger.propagate = [QueueHandler(records)], False
    make_function = cache(make_function)

    def attempt(arguments: tuple[object, ...]) -> object:
        try:
            return make_function(number)(*arguments)
        except VerifiError as error:
            return error
        except Exception as error:
            # Not every exception survives being pickled, and no traceback does.
            failure = RuntimeError(in_one_line(error))
            failure.add_note(f"In a worker process:\n{traceback.format_exc()}")
            return failure

    with suppress(EOFError, ConnectionError):
        while True:
            _send(pipe, (attempt(_receive(pipe)), [records.get() for _ in range(records.qsize())]))


def _die_with_parent() -> None:
    """Forked workers inherit each other's pipes, so a killed parent does not close them all."""
    parent = multiprocessing.parent_process()
    assert parent
    while os.getppid() == parent.pid and parent.is_alive():
        parent.join(0.5)
    os._exit(1)


def _widen(*ends: Connection) -> None:
    """Let a small model be handed over without waiting for the other process to be scheduled."""
    for end in ends if os.name == "posix" else ():
        with socket.socket(fileno=os.dup(end.fileno())) as wrapped, suppress(OSError):
            wrapped.setblocking(True)
            wrapped.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)


def _send(pipe: Connection, value: object) -> None:
    buffers: list[pickle.PickleBuffer] = []
    # On Windows a pipe has no file descriptor.
    set_aside = buffers.append if os.name == "posix" else None
    pickler = pickle.Pickler(pickled := io.BytesIO(), protocol=5, buffer_callback=set_aside)
    pickler.dispatch_table = copyreg.dispatch_table | {Message: _as_parts}
    pickler.dump(value)
    views = [buffer.raw() for buffer in buffers]
    pipe.send((pickled.getvalue(), [len(view) for view in views]))
    for view in views:
        while view:
            view = view[os.write(pipe.fileno(), view) :]


def _as_parts(message: Message) -> tuple[Callable[..., Message], tuple[object, ...]]:
    parts = [pickle.PickleBuffer(part) if isinstance(part, memoryview) else part for part in split(message)]
    return join, (parts,)


def _receive(pipe: Connection) -> Any:
    pickled, sizes = pipe.recv()
    buffers = [np.empty(size, np.uint8).data for size in sizes]
    for rest in buffers:
        while rest:
            if not (count := os.readv(pipe.fileno(), [rest])):
                raise EOFError
            rest = rest[count:]
    return pickle.loads(pickled, buffers=buffers)
