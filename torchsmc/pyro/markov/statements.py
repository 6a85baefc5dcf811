"""Turns Pyro's message for a site of a loop into a `Statement` of the recording."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, reduce
from typing import Any

import torch
from pyro.distributions import Unit
from torch import Size, Tensor
from torch.distributions import Distribution

from ...compiler.trace.tracer import unrecorded
from ...distributions.masked_draws import MaskedDraws
from ...tensors.pyro_compat import is_deterministic
from ...tensors.shapes import broadcast_shapes
from ..sites import masks_of
from .errors import refusal
from .nodes import Statement
from .recording import Recording
from .templates import split_distribution


def record_site(
    loop: Recording,
    msg: Any,
    scale: Tensor | None,
    unseen: Callable[[], AbstractContextManager[None]],
) -> None:
    """Record a site. A latent one is given a draw, of which only the shape is kept.

    Args:
        loop: The recording.
        msg: The site's message.
        scale: The site's scale, without that of the plates around the loop.
        unseen: Enters a block whose calls are not recorded.
    """
    fn, name = msg["fn"], msg["name"]
    if not isinstance(fn, Distribution) or msg["args"] or msg["kwargs"]:
        raise refusal(f"the site {name!r} needs a distribution, and no further arguments")
    mask, counted, kind = _mask(msg), _where_counted(msg), _kind(msg)
    value: Any = None if kind == "latent" else torch.as_tensor(msg["value"])
    with unseen():
        event = fn.event_shape
        batch = broadcast_shapes(fn.batch_shape, loop.batch)
        weighted = broadcast_shapes(batch, *(x.shape for x in (mask, scale) if x is not None))
        if kind != "latent":
            batch = broadcast_shapes(weighted, value.shape[: max(value.dim() - len(event), 0)])
        elif weighted.numel() != batch.numel():
            raise refusal(f"the latent site {name!r} has a mask or a scale of a larger shape")
        else:
            value = msg["value"] = unrecorded(_draw, fn, batch)
            msg["done"] = True
            loop.add(value, None)
        fields: list[Any] = []
        template = split_distribution(fn, fields)
        fields = [*map(loop.field, fields)]
        nodes = loop.field(value), loop.field(mask), loop.field(scale)
        where = counted and (loop.field(counted[0]), loop.field(counted[1]))
        loop.add_statement(
            Statement(name, kind, template, fields, loop.batch, batch, event, *nodes, where)
        )


def _kind(msg: Any) -> Any:
    if msg["value"] is None:
        return "latent"
    if is_deterministic(msg):
        return "deterministic"
    return "factor" if isinstance(msg["fn"], Unit) else "observed"


def _copy(distribution: Distribution) -> Distribution:
    """Return a copy of a distribution and of those inside it, which shares their tensors."""
    new = copy.copy(distribution)
    vars(new).update({k: _copy(x) for k, x in vars(new).items() if isinstance(x, Distribution)})
    return new


def _draw(distribution: Any, batch: Size) -> Tensor:
    # A draw may cache a parameter, such as `probs`, and the recording would take that for data.
    distribution = _copy(distribution)
    if distribution.batch_shape != batch:
        distribution = distribution.expand(batch)
    with torch.no_grad():
        try:
            return distribution().clone()  # type: ignore[no-any-return]
        except RuntimeError:
            # A path from the prior may overflow. It is for the filter to judge the parameters.
            with MaskedDraws():
                return distribution().clone()  # type: ignore[no-any-return]


def _mask(msg: Any) -> Tensor | None:
    return None if msg["mask"] is None or msg["mask"] is True else torch.as_tensor(msg["mask"])


def _where_counted(msg: Any) -> tuple[Tensor, Tensor] | None:
    """Return where a site's masks keep all of an event, and where any. None if it has no mask."""
    whole, partly = [], []
    for mask, fn in masks_of(msg):
        mask = torch.as_tensor(mask)
        dims = tuple(range(-min(len(msg["fn"].event_shape) - len(fn.event_shape), mask.dim()), 0))
        whole.append(mask.all(dims) if dims else mask)
        partly.append(mask.any(dims) if dims else mask)
    both = partial(reduce, torch.logical_and)
    return (both(whole), both(partly)) if whole else None
