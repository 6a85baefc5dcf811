"""Random number streams, so that each run has generator states of its own.

`torch.distributions` can draw only from PyTorch's global generators. A run therefore installs its
stream in those generators while it works, and restores the caller's state afterwards.
"""

import hashlib
import operator
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType

import torch
from torch import Tensor

from .func_transforms import is_transformed, outside_transforms
from .global_lock import global_lock, override_global
from .torch_compat import real_tensors

Stream = dict[str, Tensor]
"""The state of a random generator for each device type."""


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or a seed drawn from the global generator if `seed` is None."""
    if seed is None:
        with global_lock(), real_tensors():
            return int(torch.randint(2**62, (), device="cpu"))
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be an integer or None, got {seed!r}")
    return operator.index(seed)


def new_stream(seed: int | None, purpose: str) -> Stream:
    """Return a new stream for a seed.

    `purpose` is hashed with the seed, so that data simulated with a seed and a filter run with the
    same seed share no noise.
    """
    mixed = _hash63(f"{purpose}:{resolve_seed(seed)}".encode())
    with real_tensors():
        return {"cpu": torch.Generator("cpu").manual_seed(mixed).get_state()}


def current_stream(device: torch.device) -> Stream:
    """Return a copy of the states of the global generators of the CPU and of `device`."""
    with _plain_tensors():
        stream = {"cpu": torch.get_rng_state()}
        if module := _accelerator_module(device):
            stream[device.type] = module.get_rng_state(device)
    return stream


def rng_state_hash(stream: Stream | None = None) -> int:
    """Return a hash of the CPU's state in a stream, or in its generator, which is not advanced."""
    return _hash63((torch.get_rng_state() if stream is None else stream["cpu"]).numpy().tobytes())


def rng_state_bytes(device: torch.device) -> list[bytes]:
    """Return the generator states as bytes, which change with every draw on `device`.

    No device memory is read.
    """
    with _plain_tensors():
        return [state.numpy().tobytes() for state in current_stream(device).values()]


def use_stream(stream: Stream, device: torch.device) -> AbstractContextManager[None]:
    """Draw from `stream` inside the block, and restore the global generators afterwards."""
    return override_global(
        lambda: current_stream(device), lambda new: _set_rng_state(new, device), stream
    )


@contextmanager
def preserve_rng_state(device: torch.device) -> Iterator[None]:
    """Restore the global generators after the block, undoing the block's draws."""
    with global_lock():
        before = current_stream(device)
        try:
            yield
        finally:
            _set_rng_state(before, device)


def _set_rng_state(stream: Stream, device: torch.device) -> None:
    """Load `stream` into the global generators.

    If the stream has no state for the accelerator, one is seeded from the CPU's state.
    """
    with _plain_tensors():
        torch.set_rng_state(stream["cpu"])
        if module := _accelerator_module(device):
            state = stream.get(device.type)
            if state is None:
                seed = _hash63(stream["cpu"].numpy().tobytes())
                state = torch.Generator(device).manual_seed(seed).get_state()
            module.set_rng_state(state, device)


def _plain_tensors() -> AbstractContextManager[object]:
    """Return a context in which a generator's state can be read, even under `torch.func`."""
    return outside_transforms() if is_transformed() else real_tensors()


def _accelerator_module(device: torch.device) -> ModuleType | None:
    if device.type in ("cpu", "meta"):
        return None
    module = torch.get_device_module(device)
    return module if module.is_available() else None


def _hash63(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little") >> 1
