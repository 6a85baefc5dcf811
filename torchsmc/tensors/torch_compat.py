"""Wrappers, with fallbacks, for the private PyTorch names that are used outside the compiler."""

import contextlib
import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, cast

from torch import Tensor
from torch.distributions import Distribution
from torch.nn import Module

from .global_lock import override_global
from .pytree import State, leaves

M = TypeVar("M", bound=Module)

try:
    from torch._subclasses.fake_tensor import FakeTensor, unset_fake_temporarily
except ImportError:  # Without fake tensors, every tensor off the meta device is real.
    FakeTensor, unset_fake_temporarily = (), contextlib.nullcontext  # type: ignore


def has_values(tensor: Tensor) -> bool:
    """Return whether `tensor` holds data. Meta and fake tensors do not."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def has_sparse_gradient(node: object) -> bool:
    """Return whether a node of autograd's graph gives a sparse gradient, as an embedding may."""
    return bool(getattr(node, "_saved_sparse", False) or getattr(node, "_saved_sparse_grad", False))


@contextlib.contextmanager
def without_hooks(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Suspend the hooks that `register_hook` has put on these tensors."""
    tables = [hooks for x in tensors if (hooks := getattr(x, "_backward_hooks", None))]
    saved = [dict(hooks) for hooks in tables]
    try:
        for hooks in tables:
            hooks.clear()
        yield
    finally:
        for hooks, entries in zip(tables, saved, strict=True):
            hooks.update(entries)


def version_counters(state: State | None) -> list[int]:
    """Return each leaf's version counter, which increases with every in-place write."""
    return [0 if x.is_inference() else getattr(x, "_version", 0) for x in leaves(state)]


def shallow_copy_module(module: M) -> M:
    """Return a copy of a module and its submodules that shares their tensors."""
    copy = object.__new__(type(module))
    fields = vars(copy)
    fields.update(vars(module))
    for name in ("_parameters", "_buffers"):
        if name in fields:
            fields[name] = fields[name].copy()
    if isinstance(fields.get("_modules"), dict):
        inner = fields["_modules"].items()
        fields["_modules"] = {k: m if m is None else shallow_copy_module(m) for k, m in inner}
    return copy


def registered_tensors(module: Module) -> dict[str, tuple[dict[str, Any], str]]:
    """Return, by name, the dict that holds each parameter and buffer, and its key there."""
    return {
        f"{prefix}.{key}".lstrip("."): (table, key)
        for prefix, inner in module.named_modules(remove_duplicate=False)
        for table in (inner._parameters, inner._buffers)
        if isinstance(table, dict)
        for key, x in table.items()
        if x is not None
    }


def tensor_tables(module: Module) -> list[dict[str, Any]]:
    """Return the dicts that hold the parameters and buffers of a module and its submodules."""
    modules = (inner for _, inner in module.named_modules(remove_duplicate=False))
    tables = (table for inner in modules for table in (inner._parameters, inner._buffers))
    return [table for table in tables if isinstance(table, dict)]


def real_tensors() -> contextlib.AbstractContextManager[object]:
    """Return a context in which new tensors hold data, even under `FakeTensorMode`."""
    return unset_fake_temporarily()


def validation_enabled() -> bool:
    """Return whether distributions validate by default. PyTorch has a setter but no getter."""
    return getattr(Distribution, "_validate_args", __debug__)


def given_probs(distribution: object) -> Tensor | None:
    """Return the `probs` that a distribution was built from, or None if it was given logits."""
    probs = vars(distribution).get("probs")
    return probs if getattr(distribution, "_param", probs) is probs else None


class _RecordingFlag:
    """A descriptor that replaces `Distribution._validate_args` and records who reads it.

    Every distribution reads that flag as it is constructed.
    """

    def __init__(self, validates: bool) -> None:
        self.validates = validates
        self.thread = threading.get_ident()
        self.built: dict[int, Distribution] = {}

    def __get__(self, instance: Distribution | None, owner: type) -> bool:
        if instance is not None and threading.get_ident() == self.thread:
            self.built[id(instance)] = instance
        return self.validates


@contextlib.contextmanager
def collect_distributions() -> Iterator[Iterable[Distribution]]:
    """Collect the distributions that this thread constructs inside the block."""
    flag = _RecordingFlag(validation_enabled())
    with override_global(_validation_flag, _set_validation_flag, cast(object, flag)):
        yield flag.built.values()


def _validation_flag() -> object:
    return vars(Distribution).get("_validate_args")


def _set_validation_flag(flag: object) -> None:
    Distribution._validate_args = flag  # type: ignore[assignment]
