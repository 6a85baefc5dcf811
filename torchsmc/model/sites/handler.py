"""The Pyro handler that intercepts a method's sites and plates, and hides them from its caller."""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypedDict

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...distributions.density_terms import Potential
from ...distributions.families import is_distribution
from ...errors import ModelError
from ...tensors.pyro_compat import (
    draws_plate_indices,
    find_caller,
    handler_stack,
    is_pyro_imported,
    mask_of,
    restart_plate_dims,
)
from ...tensors.shapes import broadcast_shapes

_INTERCEPTED_TYPES = ("sample", "subsample", "inspect")
_NAME_BLIND_HANDLERS = ("plate", "MaskMessenger", "ScaleMessenger", "InferConfigMessenger")


class _Plate(Protocol):
    name: str
    dim: int | None
    size: int
    full_size: int | None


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
        mask: The mask from `poutine.mask`, expanded over the distribution's event, if any.
        scale: The scale from `poutine.scale`, or None for 1.
        is_imputed: Whether it is the latent site by which `obs_mask=` fills in missing values.
    """

    name: str
    distribution: Distribution | None
    plate_dims: int
    observed: Tensor | None
    mask: Tensor | None
    scale: Tensor | None
    is_imputed: bool


def are_site_names_unread() -> bool:
    """Return whether a site's name would reach one of our handlers, unread by any other."""
    for handler in reversed(handler_stack()):
        if type(handler).__name__ not in _NAME_BLIND_HANDLERS:
            return getattr(handler, "ignores_site_names", False)
    return False


class SiteHandler:
    """A context whose sites go to `handle_site`, and not to the Pyro handlers outside it.

    `handle_site` returns the site's value, or None to let Pyro draw it. `pyro.param` and the
    `PyroSample` attributes of modules still reach the outer handlers.
    """

    __slots__ = ("_handle_site", "_restore_plates", "_stack")
    ignores_site_names = True

    def __init__(self, handle_site: Callable[[SampleStatement], Tensor | None]) -> None:
        self._handle_site = handle_site
        self._stack = handler_stack() if is_pyro_imported() else None
        self._restore_plates: Callable[[], None] | None = None

    def __enter__(self) -> None:
        if self._stack is not None:
            self._stack.append(self)
            self._restore_plates = restart_plate_dims()

    def __exit__(self, *_: object) -> None:
        if self._stack is not None:
            del self._stack[self._stack.index(self) :]
        if self._restore_plates is not None:
            self._restore_plates()

    def _process_message(self, message: _Message) -> None:
        if message["type"] not in _INTERCEPTED_TYPES:
            return
        caller, has_obs_mask = find_caller(sys._getframe(1))
        if caller.f_globals.get("__name__") == "pyro.nn.module":
            return
        message["stop"] = True
        if message["type"] == "sample" and _is_density_term(message):
            value = self._handle_site(_read_statement(message, has_obs_mask))
            if not message["is_observed"]:
                message["value"] = value

    def _postprocess_message(self, message: _Message) -> None:
        pass

    def _reset(self) -> None:
        pass


def _is_density_term(message: _Message) -> bool:
    """Return whether a sample message is a term of the model's density.

    The indices of a plate are not, nor `pyro.deterministic`, nor a value that a handler has set.
    """
    if draws_plate_indices(message["fn"]):
        return False
    if not message["is_observed"]:
        return message["value"] is None
    distribution = message["fn"]
    is_delta = type(getattr(distribution, "base_dist", None)).__name__ == "Delta"
    return not (is_delta and mask_of(distribution) is False)


def _read_statement(message: _Message, has_obs_mask: bool) -> SampleStatement:
    """Convert Pyro's message to a `SampleStatement`. Raise if a plate subsamples.

    With `obs_mask=`, Pyro splits a site `y` into `y_observed` (here `y`) and `y_unobserved`.
    """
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
        name.removesuffix("_observed") if has_obs_mask else name,
        _expand_to_plates(distribution, repeats, plate_shape)
        if is_distribution(distribution)
        else None,
        dims,
        observed,
        _event_mask(message["mask"], getattr(distribution, "event_shape", ())),
        _scale_of(message["scale"]),
        has_obs_mask and name.endswith("_unobserved"),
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


def _event_mask(mask: Tensor | bool | None, event: tuple[int, ...]) -> Tensor | None:
    if mask is None or mask is True:
        return None
    mask = torch.as_tensor(mask, dtype=torch.bool)
    return mask.reshape(mask.shape + (1,) * len(event)).expand(mask.shape + event)


def _scale_of(scale: Tensor | float) -> Tensor | None:
    return None if not isinstance(scale, Tensor) and scale == 1 else torch.as_tensor(scale)
