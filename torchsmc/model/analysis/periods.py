"""Finds the periodic coordinates of the state and of the observation."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, VonMises

from ...data.signature import TensorSpec
from ...distributions.families import unwrap
from ...errors import ModelError
from ...tensors.torch_compat import real_tensors
from .dry_run import DryRun


def find_periods(dry_run: DryRun) -> None:
    """Fill in the signature's periods: those that the model declares, or 2 pi for a von Mises."""
    signature, declare = dry_run.signature, getattr(dry_run.model, "state_periods", None)
    distributions = [dry_run.distributions.get(method) for method in ("initial", "transition")]
    observation = signature.observed or TensorSpec(signature.observation_shape, signature.dtype)
    with real_tensors():
        signature.periods = _periods(
            signature.state, declare() if callable(declare) else None, distributions
        )
        signature.observation_periods = _periods(
            observation, None, [dry_run.distributions.get("likelihood")]
        )


def _periods(
    state: TensorSpec | dict[str, TensorSpec], declared: Any, distributions: list[Any]
) -> object:
    """Return the periods in the structure of `state`, or None if no coordinate is periodic."""
    if not isinstance(state, dict):
        if declared is None and any(map(_is_von_mises, distributions)):
            declared = 2 * math.pi
        return None if declared is None else _check_periods(declared, state)
    if declared is not None and not (isinstance(declared, Mapping) and set(declared) <= set(state)):
        raise ModelError(
            f"state_periods must return a dict with keys among {list(state)}, got {declared!r}"
        )
    found = {
        key: _periods(
            part,
            (declared or {}).get(key),
            [distribution and distribution.get(key) for distribution in distributions],
        )
        for key, part in state.items()
    }
    return {key: periods for key, periods in found.items() if periods is not None} or None


def _check_periods(declared: object, part: TensorSpec) -> Tensor | None:
    """Return declared periods as a tensor in the event shape, or None if all are 0."""
    try:
        periods = torch.as_tensor(declared, dtype=torch.float64, device="cpu").expand(part.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            "state_periods must give a number, or one for each coordinate of the event shape "
            f"{tuple(part.shape)} with 0 for those that are not periodic; got {declared!r}"
        ) from error
    if not (periods.isfinite() & (periods >= 0)).all():
        raise ModelError(f"state_periods must be finite and not negative, got {declared!r}")
    return periods.detach().clone() if periods.any() else None


def _is_von_mises(distribution: object) -> bool:
    if isinstance(distribution, Distribution):
        distribution = unwrap(distribution).base
    if isinstance(distribution, MixtureSameFamily):
        return _is_von_mises(distribution.component_distribution)
    return isinstance(distribution, VonMises)
