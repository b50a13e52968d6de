"""Imports a user's function by its name, and points at the line where a user's code went wrong."""

import importlib
import inspect
import linecache
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, cast

from ..core.errors import TaskError, VerifiError, suggest
from ..core.record import Record

_MEMORY_ADVICE = (
    "Free some memory, or give fewer --workers or another --device. "
    "Or lower training.batch_size, if no client has joined yet."
)
_ADVICE = {
    "same device": "Make the model's constants buffers, so that they move to the device with it.",
    "second time": "Detach whatever `forward` keeps from one batch for the next.",
    "does not require grad": "The logits must depend on the weights: look for `detach` or `no_grad`.",
    "type": "Convert the inputs to the type that the model takes, such as with `inputs.float()`.",
    "'closure'": "An optimiser that needs a closure, as LBFGS does, needs a task of your own.",
    "shape": "Make the model's layers fit the shape of the inputs.",
    "channels": "Make the model's layers fit the shape of the inputs.",
}
_WHAT_TO_NAME = {
    "task": "Name a function of the partition that returns a task, or the task's class.",
    "model": "Name a function without arguments that returns the module, or the module's class.",
}

WRITE_A_TASK = """A task of your own takes any data, model and loop (docs/own-model.md):
    class Mine(verifi.TorchTask):
        def __init__(self, partition):
            super().__init__(make_model())
        def train(self, round_number):
            ...  # your loop, on self.module and self.device
            return number_of_samples
Then pass task=Mine in place of the model and the data."""


class NamedTask(Record):
    """Stands for the function behind `--task` or `--model`. It can be stored, and sent to a worker."""

    module: str
    function: str
    folder: str
    """Searched for the module before anywhere else."""

    @classmethod
    def parse(cls, text: str, noun: str = "task") -> Self:
        """From MODULE:FUNCTION, or FILE.py:FUNCTION."""
        where, _, function = text.strip().rpartition(":")
        module, folder = where, Path.cwd()
        if where.endswith(".py"):
            path = Path(where).expanduser().resolve()
            if not path.is_file():
                raise TaskError(f"There is no file {path}.", f"Check --{noun}.")
            module, folder = path.stem, path.parent
        if not module or module.startswith(".") or not all(map(str.isidentifier, function.split("."))):
            raise TaskError(
                f"The {noun} {text!r} is not of the form MODULE:FUNCTION.",
                f"For example: my_{noun}:make_{noun}",
            )
        return cls(module=module, function=function, folder=str(folder))

    def __call__(self, partition: int | None) -> Any:
        return self.load()(partition)

    def load(self, noun: str = "task") -> Callable[..., Any]:
        found: Any = self._imported(noun)
        where, meant = getattr(found, "__file__", None) or self.module, Path(self.folder, f"{self.module}.py")
        if meant.is_file() and Path(where).resolve() != meant.resolve():
            raise TaskError(f"{meant} has the name of another module, {where}.", "Rename the file.")
        for name in self.function.split("."):
            if not hasattr(found, name):
                known = [each for each, value in vars(found).items() if callable(value) and each[0] != "_"]
                raise TaskError(f"{where} has no function {name!r}.", suggest(name, known) if known else "")
            found = getattr(found, name)
        if not callable(found):
            raise TaskError(
                f"In {where}, {self.function} is of type {type(found).__name__}, not a function.",
                _WHAT_TO_NAME[noun],
            )
        return cast(Callable[..., Any], found)

    def _imported(self, noun: str) -> object:
        if self.folder not in sys.path:
            sys.path.insert(0, self.folder)
        importlib.invalidate_caches()
        with located(f"Importing {self.module}"):
            try:
                return importlib.import_module(self.module)
            except ModuleNotFoundError as error:
                if not f"{self.module}.".startswith(f"{error.name}."):
                    raise
        raise TaskError(
            f"There is no module {self.module!r}, in {self.folder} or installed.",
            f"Run this in the module's folder, or give its file, as in --{noun} "
            f"path/my_{noun}.py:make_{noun}.",
        )


def in_one_line(error: BaseException) -> str:
    text = next(iter(str(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {text[:300]}".rstrip(":. ")


def advice_on(error: BaseException) -> str:
    if isinstance(error, TaskError):
        return error.fix
    if is_out_of_memory(error):
        return _MEMORY_ADVICE
    known = (advice for sign, advice in _ADVICE.items() if sign in str(error).lower())
    return next(known, "Check that the model trains on this data and this device in a plain PyTorch loop.")


@contextmanager
def located(what: str, function: object = None, *, may_pass: bool = False) -> Iterator[None]:
    """Turn what a user's code raises into an error with its line, or else with the line of `function`."""
    try:
        yield
    except VerifiError:
        raise
    except (Exception, SystemExit) as error:
        is_full = is_out_of_memory(error)
        fix = "Free some memory, or use smaller batches." if is_full else "Correct that code."
        place = line_of_error(error, or_installed=True) or line_of_definition(function)
        failure = TaskError(f"{what} raised {in_one_line(error)}.{place}", fix)
        failure.may_pass = may_pass
        raise failure from error


def line_of_error(error: BaseException, *, or_installed: bool = False) -> str:
    """The innermost line of the user's own code, as the end of a message. Empty if there is none."""
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return _place(error.filename, error.lineno)
    frames = [
        (frame.f_code.co_filename, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(("verifi.", "importlib", "contextlib"))
    ]
    libraries = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    own = [each for each in frames if not each[0].startswith(libraries) and "site-packages" not in each[0]]
    if own:
        return _place(*own[-1])
    # A task may be an installed package itself.
    return _place(*frames[0]) if frames and or_installed else ""


def line_of_definition(function: Any) -> str:
    try:
        function = function.load() if isinstance(function, NamedTask) else function
        return _place(inspect.getfile(function), inspect.getsourcelines(function)[1])
    except (TypeError, OSError):
        code = getattr(function, "__code__", None)
        return _place(code.co_filename, code.co_firstlineno) if code else ""


def _place(file: str, number: int) -> str:
    code = linecache.getline(file, number).strip()[:200]
    return f"\n  {file}, line {number}{code and f': {code}'}\n"


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's has a type of its own."""
    is_said = any(
        words in str(error).lower() for words in ("out of memory", "allocate memory", "alloc_failed")
    )
    return isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError" or is_said


def lack_of_memory(error: BaseException, device: object, batch_size: int) -> TaskError:
    """Another program may be holding it, so a client tries again."""
    where = f"on {device}, with training.batch_size={batch_size}"
    failure = TaskError(f"Training ran out of memory {where} ({in_one_line(error)}).", _MEMORY_ADVICE)
    failure.may_pass = True
    return failure
