"""A handler that keeps a method's sample sites and plates from the Pyro program around it.

Pyro is never imported here: a model that uses it has done that. Its private stacks are used here.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import CodeType, FrameType
from typing import NamedTuple, Protocol, TypedDict

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ...distributions.density_terms import Potential
from ...distributions.families import is_distribution
from ...errors import ModelError
from ...tensors.shapes import broadcast_shapes
from ...tensors.torch_compat import mask_of

_RUNTIME = "pyro.poutine.runtime"
_OWN_TYPES = ("sample", "subsample", "inspect")


class _Plate(Protocol):
    name: str
    dim: int | None
    size: int
    full_size: int | None


class _Allocator(Protocol):
    _stack: list[str | None]
    allocate: Callable[[str, int | None], int]


class _Message(TypedDict):
    type: str
    name: str
    fn: object
    args: tuple[Sequence[int], ...]
    kwargs: dict[str, Sequence[int]]
    value: Tensor | None
    is_observed: bool
    scale: Tensor | float
    mask: Tensor | bool | None
    cond_indep_stack: tuple[_Plate, ...]
    stop: bool


class Statement(NamedTuple):
    """A `pyro.sample` or a `pyro.factor`.

    Attributes:
        name: Its own.
        law: Its distribution, as wide as its plates. None if it was given a mere function.
        plate_dims: How many batch dimensions its plates span.
        observed: Its `obs=`, if any.
        mask: That of `poutine.mask`.
        scale: That of `poutine.scale`, or None for 1.
        place: Where it stands in the code.
    """

    name: str
    distribution: Distribution | None
    plate_dims: int
    observed: Tensor | None
    mask: Tensor | None
    scale: Tensor | None
    place: tuple[CodeType, int]


def is_pyro_imported() -> bool:
    """If not, no method can have a site."""
    return _RUNTIME in sys.modules


def as_event(distribution: Distribution, dims: int) -> Distribution:
    """`distribution` with its last `dims` batch dimensions in the event."""
    return Independent(distribution, dims, validate_args=False) if dims else distribution


class Boundary:
    """A block whose sites go to `meet`, which gives each a value, or None to let it draw itself.

    `pyro.param` and the `PyroSample` attributes of modules pass through to the caller's handlers.
    """

    __slots__ = ("_meet", "_outer", "_runtime")

    def __init__(self, meet: Callable[[Statement], Tensor | None]) -> None:
        self._meet = meet
        self._runtime = sys.modules.get(_RUNTIME)
        self._outer: dict[str, object] | None = None

    def __enter__(self) -> None:
        if self._runtime is None:
            return
        self._runtime._PYRO_STACK.append(self)
        allocator: _Allocator = self._runtime._DIM_ALLOCATOR
        if allocator._stack:  # The method's plates count their dimensions from -1 again.
            self._outer = dict(vars(allocator))
            allocator.allocate = partial(_allocate, allocator, allocator._stack)
            allocator._stack = []

    def __exit__(self, *_: object) -> None:
        if self._runtime is None:
            return
        stack = self._runtime._PYRO_STACK
        del stack[stack.index(self) :]
        if self._outer is not None:
            fields = vars(self._runtime._DIM_ALLOCATOR)
            fields.clear()
            fields.update(self._outer)

    def _process_message(self, message: _Message) -> None:
        if message["type"] not in _OWN_TYPES:
            return
        caller = _caller(sys._getframe(1))
        if caller.f_globals.get("__name__") == "pyro.nn.module":
            return
        message["stop"] = True
        if message["type"] == "sample" and _counts(message):
            value = self._meet(_statement(message, caller))
            if not message["is_observed"]:
                message["value"] = value

    def _postprocess_message(self, message: _Message) -> None:
        pass

    def _reset(self) -> None:
        pass


def _allocate(allocator: _Allocator, outer: list[str | None], name: str, dim: int | None) -> int:
    holder = outer[-1 - dim] if dim is not None and 0 < -dim <= len(outer) else None
    if name in outer or holder is not None:
        how = "has that name too" if name in outer else f"holds dim={dim} for {holder!r}"
        cure = "Rename one of them." if name in outer else "Leave dim= out of the model's plate."
        raise ModelError(
            f"the model's plate {name!r} collides with a plate of the Pyro program around it, "
            f"which {how}. {cure}"
        )
    return type(allocator).allocate(allocator, name, dim)  # type: ignore[arg-type, call-arg]


def _caller(frame: FrameType) -> FrameType:
    while frame.f_back and frame.f_globals.get("__name__") in (_RUNTIME, "pyro.primitives"):
        frame = frame.f_back
    return frame


def _counts(message: _Message) -> bool:
    """Not the indices of a plate, nor `pyro.deterministic`, nor a value that a handler has set."""
    if type(message["fn"]).__name__ == "_Subsample":
        return False
    if not message["is_observed"]:
        return message["value"] is None
    distribution = message["fn"]
    return message["mask"] is not False and mask_of(distribution) is not False


def _statement(message: _Message, caller: FrameType) -> Statement:
    name, distribution, plates = message["name"], message["fn"], message["cond_indep_stack"]
    for plate in plates:
        if plate.full_size not in (None, plate.size):
            raise ModelError(
                f"the plate {plate.name!r} around the site {name!r} subsamples, but a filter "
                "needs every part of a step. Leave subsample_size= out."
            )
    observed = torch.as_tensor(message["value"]) if message["is_observed"] else None
    if type(distribution).__name__ == "Unit":
        distribution = Potential(vars(distribution)["log_factor"])
        observed = torch.zeros(())
    sizes = {plate.dim: max(plate.size, 1) for plate in plates if plate.dim is not None}
    dims = -min(sizes, default=0)
    plate_shape = [sizes.get(dim, 1) for dim in range(-dims, 0)]
    repeats = next(iter(message["args"]), message["kwargs"].get("sample_shape", ()))
    return Statement(
        name,
        _widened(distribution, repeats, plate_shape) if is_distribution(distribution) else None,
        dims,
        observed,
        message["mask"] if isinstance(message["mask"], Tensor) else None,
        _scale_of(message),
        (caller.f_code, caller.f_lasti),
    )


def _widened(
    distribution: Distribution, repeats: Sequence[int], plates: Sequence[int]
) -> Distribution:
    """A plate has already done this for Pyro's own distributions, but not for PyTorch's."""
    shape = (
        broadcast_shapes(distribution.batch_shape, plates) if plates else distribution.batch_shape
    )
    shape = torch.Size([*repeats, *shape])
    return distribution if shape == distribution.batch_shape else distribution.expand(shape)


def _scale_of(message: _Message) -> Tensor | None:
    scale = message["scale"]
    if not isinstance(scale, Tensor) and scale == 1:
        return None
    scale = torch.as_tensor(scale)
    if scale.dim():
        raise ModelError(
            f"the site {message['name']!r} is scaled by a tensor of shape {tuple(scale.shape)}. "
            "Scale by one number, or write the scaled log density as a pyro.factor."
        )
    return scale
