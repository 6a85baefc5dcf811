"""A pretend accelerator, whose tensors hold real values. Importing this module registers it.

It is PyTorch's spare device type, `PrivateUse1`, with its memory on the host. Each operation runs
the CPU's kernel on the same memory, under CUDA's rules:

- A tensor of the CPU does not mix with the device's, unless it is a scalar or an index.
- The device has a random generator of its own.
- What CUDA checks by a device-side assert is fatal. Every later operation fails too.
- `counting` shows the launches, the reads that make the host wait, and the copies to the device.

PyTorch cannot unregister a device, so the tests of this folder run in a process of their own. A
Python error inside one of PyTorch's own backward functions aborts that process.
"""

import ctypes
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchsmc.tensors import context

NAME = "pretend"

VIEWS = {"as_strided", "view", "unfold", "_reshape_alias", "view_as_real", "view_as_complex"}
"""Operations that touch no values. The CPU's kernels serve any device."""

ALLOCATIONS = {"empty", "empty_strided"}

READS = {
    *("_local_scalar_dense", "equal"),
    # The shape of the result depends on the values.
    *("nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive"),
    # The host checks that the solver converged, or chooses the algorithm.
    *("_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_matrix_exp"),
}

INDEXING = {"index", "_index_put_impl_"}

TAKE_CPU_SCALARS = {*INDEXING, "fill_", "masked_fill_", "index_fill_", "floor_divide", "normal"}
"""Operations that accept a CPU tensor with no dimensions, besides the elementwise ones."""

ASSERTING = (
    *("index", "_index_put", "gather", "scatter", "take", "put", "embedding"),
    *("bernoulli", "poisson", "multinomial", "normal", "binary_cross_entropy", "nll_loss"),
    "_assert_async",
)
"""How the names begin of the operations whose CUDA kernels assert on the values that they get."""


class DeviceAssert(BaseException):
    """A device-side assert. It is no `Exception`, since catching one would not save the process."""


@dataclass
class Counts:
    """What the device was asked to do. Reads and uploads are counted by the line that made them."""

    launches: int = 0
    read_at: Counter = field(default_factory=Counter)
    uploaded_at: Counter = field(default_factory=Counter)

    @property
    def reads(self):
        return self.read_at.total()

    @property
    def uploads(self):
        return self.uploaded_at.total()


state = SimpleNamespace(counts=Counts(), failure=None)
_generator = torch.Generator()


@contextmanager
def counting():
    """Yield the `Counts` of the block."""
    state.counts = Counts()
    try:
        yield state.counts
    finally:
        state.counts = Counts()


@contextmanager
def without_float64():
    """Refuse float64 inside the block, as Apple's MPS does, and let torchsmc know."""
    with mock.patch.object(context, "WITHOUT_FLOAT64", (NAME,)):
        yield


def reset():
    """Forget a device-side assert, as a new process would. Return its message, or None."""
    failure, state.failure = state.failure, None
    return failure


def _caller():
    """Return the innermost line that is not PyTorch's or this file's."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith((__file__, _TORCH)):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


_TORCH = f"{Path(torch.__file__).parent}/"


# Memory. DLPack describes a tensor by a struct, in which the device's type follows the address.

_DLPACK_CPU, _DLPACK_OTHER = 1, 12
_struct_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _relabelled(tensor, device_type):
    """Return a tensor of another device on the same memory."""
    capsule = torch._C._to_dlpack(tensor)
    type_and_index = (ctypes.c_int32 * 2).from_address(_struct_of(capsule, b"dltensor") + 8)
    type_and_index[:] = device_type, 0
    return torch._C._from_dlpack(capsule)


def _to_host(value):
    if isinstance(value, torch.Tensor):
        return value if value.is_cpu else _relabelled(value, _DLPACK_CPU)
    if isinstance(value, list | tuple):
        return [_to_host(item) for item in value]
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _to_device(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_to_device, value))
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.float64 and NAME in context.WITHOUT_FLOAT64:
        raise TypeError("the pretend accelerator has no float64")
    return _relabelled(value, _DLPACK_OTHER)


# Kernels.

_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)


def _check_devices(name, arguments, takes_scalars):
    for value in arguments:
        if isinstance(value, list | tuple) and name not in INDEXING:
            _check_devices(name, value, takes_scalars)
        elif torch.is_tensor(value) and value.is_cpu and (value.dim() or not takes_scalars):
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"{DEVICE} and cpu, in {name}"
            )


def _count(name, args):
    counts = state.counts
    counts.launches += name not in ALLOCATIONS and name != "_local_scalar_dense"
    # `normal` checks on the host that a tensor of scales has no negative entry.
    if name in READS or (name == "normal" and torch.is_tensor(args[1])):
        counts.read_at[_caller()] += 1
    for index in args[1] if name in INDEXING else ():
        if index is not None and index.is_cpu:
            counts.uploaded_at[_caller()] += 1
        elif index is not None and index.dtype == torch.bool:
            counts.read_at[_caller()] += 1


def _kernel(op):
    """Return the device's kernel for an operation."""
    name, parameters = op.overloadpacket.__name__, op._schema.arguments
    takes_scalars = torch.Tag.pointwise in op.tags or name in TAKE_CPU_SCALARS
    draws = any(x.name == "generator" for x in parameters)
    tensors = [i for i, x in enumerate(parameters) if str(x.type) == "Tensor" and not x.kwarg_only]
    written = [(i, x.name) for i, x in enumerate(parameters) if x.is_write]

    def run(*args, **kwargs):
        if state.failure:
            raise DeviceAssert(state.failure)
        _check_devices(name, [*args, *kwargs.values()], takes_scalars)
        _count(name, args)
        host_args, host_kwargs = _to_host(args), {k: _to_host(x) for k, x in kwargs.items()}
        if draws and host_kwargs.get("generator") is None:
            host_kwargs["generator"] = _generator
        for _, key in written:
            if key in kwargs and not kwargs[key].numel():  # An `out=` that the kernel will resize.
                host_kwargs[key] = host_kwargs[key].clone()
        # A number that PyTorch wrapped in a tensor arrives bare, and may need another overload.
        has_number = any(isinstance(args[i], int | float) for i in tensors)
        try:
            result = (op.overloadpacket if has_number else op)(*host_args, **host_kwargs)
        except (RuntimeError, IndexError) as error:
            if not name.startswith(ASSERTING):
                raise
            state.failure = f"{name}, at {_caller()}: {error}"
            raise DeviceAssert(state.failure) from error
        if not written or not op._schema.returns:
            return _to_device(result)
        for _, key in written:
            if key in kwargs and not kwargs[key].numel():
                _become(kwargs[key], _to_device(host_kwargs[key]))
        outputs = [kwargs[key] if key in kwargs else args[i] for i, key in written]
        return tuple(outputs) if outputs[1:] else outputs[0]

    return run


def _become(tensor, other):
    """Give `tensor` the memory and the shape of `other`."""
    layout = other.storage_offset(), other.shape, other.stride()
    set_storage = torch.ops.aten.set_.source_Storage_storage_offset
    return set_storage.redispatch(_CPU_KERNEL, tensor, other.untyped_storage(), *layout)


def _copy(target, source, non_blocking=False):
    if state.failure:
        raise DeviceAssert(state.failure)
    if target.is_cpu:
        state.counts.read_at[_caller()] += 1
    elif not torch.is_tensor(source) or not source.is_cpu:
        state.counts.launches += 1
    else:
        state.counts.uploaded_at[_caller()] += 1
    _to_host(target).copy_(_to_host(source))
    return target


def _resize(tensor, size, memory_format=None):
    if tensor.shape == tuple(size):
        return tensor
    return _become(tensor, _to_device(_to_host(tensor).clone().resize_(size)))


def _unobserved(kernel):
    """Hide a kernel's own calls from the modes that watch PyTorch's functions."""

    def run(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            return kernel(*args, **kwargs)

    return run


def _register_kernels(library):
    """Give the device each operation for which the CPU has a kernel of its own."""
    own = {
        "aten::copy_": _copy,
        "aten::resize_": _resize,
        "aten::_efficientzerotensor": torch.zeros,
    }
    for full_name in {*torch._C._dispatch_get_registrations_for_dispatch_key("CPU"), *own}:
        namespace, _, overloaded = full_name.partition("::")
        if namespace != "aten":
            continue
        name, _, overload = overloaded.partition(".")
        op = getattr(getattr(torch.ops.aten, name), overload or "default")
        if name in VIEWS or name in ("set_", "is_set_to"):
            kernel = lambda *args, op=op: op.redispatch(_CPU_KERNEL, *args)  # noqa: E731
        else:
            kernel = own.get(full_name) or _kernel(op)
        library.impl(op, _unobserved(kernel), "PrivateUse1")


# What `torch.cuda` is to CUDA.


def _seed(seed):
    _generator.manual_seed(seed)


_MODULE = SimpleNamespace(
    is_available=lambda: True,
    is_initialized=lambda: True,
    _is_in_bad_fork=lambda: False,
    device_count=lambda: 1,
    current_device=lambda: 0,
    device=lambda device: nullcontext(),
    synchronize=lambda device=None: None,
    get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    get_rng_state=lambda device=None: _generator.get_state(),
    set_rng_state=lambda new_state, device=None: _generator.set_state(new_state),
    manual_seed=_seed,
    manual_seed_all=_seed,
)


# Only C++ can register a kind of generator or an allocator, so Python stands in for both.


class _AnyGenerator(type):
    """Makes `torch.Generator(DEVICE)` give a generator of the CPU's kind."""

    def __call__(cls, device="cpu"):
        return torch._C.Generator("cpu" if torch.device(device).type == NAME else device)

    def __instancecheck__(cls, instance):
        return isinstance(instance, torch._C.Generator)


def _storage_to(storage, *, device, non_blocking=False):
    """Return a copy of a storage, as `copy.deepcopy` and `torch.load` make one."""
    values = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
    return values.to(device, copy=True).untyped_storage()


_setup_privateuseone_for_python_backend(NAME, _MODULE)
DEVICE = torch.device(NAME, 0)
torch.Generator = _AnyGenerator("Generator", (), {})
torch.UntypedStorage.to = _storage_to
torch.UntypedStorage.clone = lambda storage: _storage_to(storage, device=storage.device)
_LIBRARY = torch.library.Library("aten", "IMPL")
_register_kernels(_LIBRARY)
