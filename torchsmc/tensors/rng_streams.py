"""Random streams that belong to one run.

Distributions draw on PyTorch's global generators and accept no other, so a run swaps its own
stream in while it works and swaps the caller's back afterwards.
"""

import hashlib
import operator
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType

import torch
from torch import Tensor

from .global_lock import global_lock, override_global
from .torch_compat import real_tensors

Stream = dict[str, Tensor]
"""Generator states by device type."""


def resolve_seed(seed: int | None) -> int:
    """`seed` itself, or for None a seed drawn from the global generator."""
    if seed is None:
        with global_lock(), real_tensors():
            return int(torch.randint(2**62, (), device="cpu"))
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be an integer or None, got {seed!r}")
    return operator.index(seed)


def new_stream(seed: int | None, purpose: str) -> Stream:
    """The stream of a seed.

    `purpose` is mixed in, so that data simulated with a seed and a filter run with the same seed
    share no noise.
    """
    mixed = _digest(f"{purpose}:{resolve_seed(seed)}".encode())
    with real_tensors():
        return {"cpu": torch.Generator("cpu").manual_seed(mixed).get_state()}


def current_stream(device: torch.device) -> Stream:
    """A copy of the state of the global generators that serve `device`."""
    with real_tensors():
        stream = {"cpu": torch.get_rng_state()}
        if module := _accelerator(device):
            stream[device.type] = module.get_rng_state(device)
    return stream


def rng_state_hash() -> int:
    """A number that stands for the state of the CPU's generator, which it leaves as it is."""
    return _digest(torch.get_rng_state().numpy().tobytes())


def rng_state_bytes(device: torch.device) -> list[bytes]:
    """Something that changes with every draw on `device`. The device itself is not read."""
    with real_tensors():
        return [state.numpy().tobytes() for state in current_stream(device).values()]


def use_stream(stream: Stream, device: torch.device) -> AbstractContextManager[None]:
    """Draw from `stream` inside the block, and leave the global generators as they were."""
    return override_global(
        lambda: current_stream(device), lambda new: _install(new, device), stream
    )


@contextmanager
def preserve_rng_state(device: torch.device) -> Iterator[None]:
    """Draw on from the current stream inside the block, and put it back where it was."""
    with global_lock():
        before = current_stream(device)
        try:
            yield
        finally:
            _install(before, device)


def _install(stream: Stream, device: torch.device) -> None:
    with real_tensors():
        torch.set_rng_state(stream["cpu"])
        if module := _accelerator(device):
            state = stream.get(device.type)
            if state is None:
                seed = _digest(stream["cpu"].numpy().tobytes())
                state = torch.Generator(device).manual_seed(seed).get_state()
            module.set_rng_state(state, device)


def _accelerator(device: torch.device) -> ModuleType | None:
    if device.type in ("cpu", "meta"):
        return None
    module = torch.get_device_module(device)
    return module if module.is_available() else None


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little") >> 1
