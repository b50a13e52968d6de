"""A simulated accelerator, `fake:0`. It computes on the CPU, and refuses what CUDA or MPS would.

Like both, it refuses tensors from two devices in one operation, `.numpy()` and a CPU generator. Like MPS,
it can also refuse float64, and adaptive pooling to a size that does not divide the input's. It notes
whatever would make a host wait, records and replays graphs, and can refuse a tensor for its size. It knows
nothing of cuDNN, streams or rounding. Installing it changes PyTorch for the whole process.
"""

import math
import sys
from contextlib import contextmanager

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
INDEXING = {aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default}
# The host must learn the result's size, or the result itself.
ASKING = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount", "_unique2"}


class Card:
    """What the tests set and read."""

    free_bytes = 1 << 30
    largest_tensor = math.inf
    waits = None
    """While a list, it gets "to the host" for each transfer, and "unpinned" for each upload that blocks."""
    uploaded_bytes = 0
    graph = None
    """While one is being recorded, its operations."""
    replays = 0


def wait(why):
    if Card.graph is not None:
        raise RuntimeError("A graph cannot wait for the host.")
    if Card.waits is not None:
        Card.waits.append(why)


@contextmanager
def counting_waits():
    Card.waits = []
    try:
        yield Card.waits
    finally:
        Card.waits = None


class OnDevice(torch.Tensor):
    """A tensor that says it is on the accelerator, around one that is on the CPU."""

    like_mps = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        if cls.like_mps and inner.dtype == torch.float64:
            raise TypeError("MPS has no float64.")
        geometry = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        self = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device="fake:0", **geometry)
        self.inner = inner
        return self

    def __repr__(self):
        return f"OnDevice({self.inner!r})"

    def __deepcopy__(self, memo):
        copy = OnDevice(self.inner.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(
            id(self), torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy
        )

    @property
    def data(self):
        return OnDevice(self.inner)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.inner = other.inner

    def data_ptr(self):
        return self.inner.data_ptr()

    @property
    def is_mps(self):
        return self.like_mps

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on fake:0 must be moved to the CPU before it becomes an array.")
        return self.detach().cpu().numpy()

    def tolist(self):
        wait("to the host")
        return self.inner.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        refuse_what_a_gpu_would(operation, args, kwargs)
        leaves = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
        note_waits(operation, args, leaves)
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")
        given = {id(inner_of(each)): each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)}

        def wrap(value):
            if not torch.is_tensor(value):
                return value
            if operation._schema.is_mutable and (original := given.get(id(value))) is not None:
                if (original.shape, original.stride()) != (value.shape, value.stride()):
                    original.data = OnDevice(value)
                return original
            return value if leaves else OnDevice(value)

        args, kwargs = tree_map(inner_of, args), tree_map(inner_of, kwargs)
        result = operation(*args, **kwargs)
        if not operation.is_view and any(
            getattr(each, "nbytes", 0) > Card.largest_tensor for each in tree_leaves(result)
        ):
            raise torch.OutOfMemoryError("fake:0 is out of memory.")
        if Card.graph is not None and not operation.is_view:
            Card.graph.append((operation, args, kwargs, result))
        return tree_map(wrap, result)


# PyTorch's own `tree_map` and `tree_leaves` take longer than most operations do.
def tree_map(function, value):
    if isinstance(value, dict):
        return {key: tree_map(function, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([tree_map(function, each) for each in value])
    return function(value)


def tree_leaves(value):
    leaves = []
    tree_map(leaves.append, value)
    return leaves


def inner_of(value):
    return value.inner if isinstance(value, OnDevice) else value


def refuse_what_a_gpu_would(operation, args, kwargs):
    if operation is aten.copy_.default:
        return
    if operation in INDEXING and not isinstance(args[0], OnDevice):
        raise RuntimeError("A tensor on the CPU cannot be indexed from fake:0.")
    for value in tree_leaves((args[2:] if operation in INDEXING else args, kwargs)):
        if isinstance(value, torch.Generator):
            raise RuntimeError("A generator on the CPU cannot fill a tensor on fake:0.")
        if torch.is_tensor(value) and not isinstance(value, OnDevice) and value.ndim:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
    if OnDevice.like_mps and operation is aten._adaptive_avg_pool2d.default:
        sides = zip(args[0].shape[-2:], args[1], strict=True)
        if any(side % wanted for side, wanted in sides):
            raise RuntimeError("MPS pools only to a size that divides the input's.")


def note_waits(operation, args, leaves):
    if operation is aten.copy_.default:
        note_copy(args[1], args[0], non_blocking=len(args) > 2 and args[2])
    elif leaves or operation.overloadpacket.__name__ in ASKING:
        wait("to the host")
    elif operation in INDEXING:
        for index in (each for each in args[1] if each is not None):
            if not isinstance(index, OnDevice):
                wait("unpinned")
            elif index.dtype == torch.bool:
                wait("to the host")


def note_copy(source, target, non_blocking):
    if not isinstance(target, OnDevice):
        wait("to the host")
    elif not isinstance(source, OnDevice):
        Card.uploaded_bytes += source.nbytes
        if not (non_blocking and getattr(source, "is_pinned_here", False)):
            wait("unpinned")


def pin_memory(tensor):
    pinned = tensor.clone()
    pinned.is_pinned_here = True
    return pinned


def as_graph(work, device):
    """As on CUDA, a replay runs no Python, and reads and writes the memory of the recording."""
    Card.graph = operations = []
    try:
        work()
    finally:
        Card.graph = None

    def replay():
        Card.replays += 1
        for operation, args, kwargs, results in operations:
            for old, new in zip(tree_leaves(results), tree_leaves(operation(*args, **kwargs)), strict=True):
                if torch.is_tensor(old) and old is not new:
                    old.copy_(new)

    return replay


def copy_from(source, target, non_blocking=False):
    note_copy(source, target, non_blocking)
    inner_of(target).copy_(inner_of(source))
    return target


def empty(size, dtype=None, memory_format=None, **_):
    return OnDevice(torch.empty(size, dtype=dtype, memory_format=memory_format))


def empty_strided(size, stride, dtype=None, **_):
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype))


def pick_device(choice="auto", worker=0):
    # A Python backend has no streams for autograd's own threads, and each thread has this setting.
    torch.autograd.set_multithreading_enabled(False)
    return torch.device("cpu" if choice == "cpu" else "fake:0")


def install():
    """From here on, every choice of device but `cpu` means the accelerator. Keep what this returns."""
    _setup_privateuseone_for_python_backend("fake")
    # As on CUDA, `module.to` then keeps each parameter's identity, and so its ties.
    torch.__future__.set_swap_module_params_on_conversion(True)
    library = torch.library.Library("aten", "IMPL")
    for name, kernel in {
        "empty.memory_format": empty,
        "empty_strided": empty_strided,
        "_copy_from": copy_from,
    }.items():
        library.impl(name, kernel, "PrivateUse1")
    torch.Tensor.pin_memory = pin_memory
    from verifi.learning import devices

    devices.as_graph = as_graph
    devices.free_bytes = lambda device: Card.free_bytes
    for name, module in list(sys.modules.items()):
        if name.startswith("verifi.") and hasattr(module, "pick_device"):
            module.pick_device = pick_device
    return library
