"""The Pyro handler that intercepts a method's sites and plates, and hides them from its caller.

This module uses Pyro's private stacks. It never imports Pyro: a model that has sites has already
done so.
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
_INTERCEPTED_TYPES = ("sample", "subsample", "inspect")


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


class SampleStatement(NamedTuple):
    """One `pyro.sample` or `pyro.factor` statement.

    Attributes:
        name: The name of the site.
        distribution: Its distribution, expanded to its plates. None if it was given a plain
            function.
        plate_dims: How many batch dimensions its plates span.
        observed: Its `obs=`, if any.
        mask: The mask from `poutine.mask`, if any.
        scale: The scale from `poutine.scale`, or None for 1.
        code_location: The code object and the instruction offset of the statement.
    """

    name: str
    distribution: Distribution | None
    plate_dims: int
    observed: Tensor | None
    mask: Tensor | None
    scale: Tensor | None
    code_location: tuple[CodeType, int]


def is_pyro_imported() -> bool:
    """Return whether Pyro has been imported. If not, no method can have a site."""
    return _RUNTIME in sys.modules


def as_event(distribution: Distribution, dims: int) -> Distribution:
    """Return `distribution` with its last `dims` batch dimensions moved into the event."""
    return Independent(distribution, dims, validate_args=False) if dims else distribution


class SiteHandler:
    """A context whose sites go to `handle_site`, and not to the Pyro handlers outside it.

    `handle_site` returns the site's value, or None to let Pyro draw it. `pyro.param` and the
    `PyroSample` attributes of modules still reach the outer handlers.
    """

    __slots__ = ("_handle_site", "_outer", "_runtime")

    def __init__(self, handle_site: Callable[[SampleStatement], Tensor | None]) -> None:
        self._handle_site = handle_site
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
        if message["type"] not in _INTERCEPTED_TYPES:
            return
        caller = _user_frame(sys._getframe(1))
        if caller.f_globals.get("__name__") == "pyro.nn.module":
            return
        message["stop"] = True
        if message["type"] == "sample" and _is_density_term(message):
            value = self._handle_site(_read_statement(message, caller))
            if not message["is_observed"]:
                message["value"] = value

    def _postprocess_message(self, message: _Message) -> None:
        pass

    def _reset(self) -> None:
        pass


def _allocate(allocator: _Allocator, outer: list[str | None], name: str, dim: int | None) -> int:
    """Allocate the dimension of a model's plate. Raise if it collides with an outer plate."""
    holder = outer[-1 - dim] if dim is not None and 0 < -dim <= len(outer) else None
    if name in outer or holder is not None:
        how = "has that name too" if name in outer else f"holds dim={dim} for {holder!r}"
        advice = "Rename one of them." if name in outer else "Leave dim= out of the model's plate."
        raise ModelError(
            f"the model's plate {name!r} collides with a plate of the Pyro program around it, "
            f"which {how}. {advice}"
        )
    return type(allocator).allocate(allocator, name, dim)  # type: ignore[arg-type, call-arg]


def _user_frame(frame: FrameType) -> FrameType:
    """Return the nearest frame outside Pyro's runtime and primitives."""
    while frame.f_back and frame.f_globals.get("__name__") in (_RUNTIME, "pyro.primitives"):
        frame = frame.f_back
    return frame


def _is_density_term(message: _Message) -> bool:
    """Return whether a sample message is a term of the model's density.

    The indices of a plate are not, nor `pyro.deterministic`, nor a value that a handler has set.
    """
    if type(message["fn"]).__name__ == "_Subsample":
        return False
    if not message["is_observed"]:
        return message["value"] is None
    distribution = message["fn"]
    return message["mask"] is not False and mask_of(distribution) is not False


def _read_statement(message: _Message, caller: FrameType) -> SampleStatement:
    """Convert Pyro's message to a `SampleStatement`. Raise if a plate subsamples."""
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
    return SampleStatement(
        name,
        _expand_to_plates(distribution, repeats, plate_shape)
        if is_distribution(distribution)
        else None,
        dims,
        observed,
        message["mask"] if isinstance(message["mask"], Tensor) else None,
        _scale_of(message),
        (caller.f_code, caller.f_lasti),
    )


def _expand_to_plates(
    distribution: Distribution, repeats: Sequence[int], plates: Sequence[int]
) -> Distribution:
    """Expand a distribution to its sample shape and its plates.

    A plate does this for Pyro's own distributions, but not for PyTorch's.
    """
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
