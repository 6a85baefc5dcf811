"""Finds which coordinates of a state lie on a circle."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily, VonMises

from ...data.signature import Part
from ...errors import ModelError
from ...tensors.torch_compat import real_tensors
from .dry_run import Trial


def find_periods(trial: Trial) -> None:
    """Fill in the periods: as the model declares them, or else 2 pi for each von Mises part."""
    layout, declare = trial.layout, getattr(trial.model, "state_periods", None)
    laws = [trial.laws.get(method) for method in ("initial", "transition")]
    observation = layout.observed or Part(layout.observation_shape, layout.dtype)
    with real_tensors():
        layout.periods = _periods(layout.state, declare() if callable(declare) else None, laws)
        layout.observation_periods = _periods(observation, None, [trial.laws.get("likelihood")])


def _periods(state: Part | dict[str, Part], declared: Any, laws: list[Any]) -> object:
    if not isinstance(state, dict):
        if declared is None and any(map(_is_von_mises, laws)):
            declared = 2 * math.pi
        return None if declared is None else _checked(declared, state)
    if declared is not None and not (isinstance(declared, Mapping) and set(declared) <= set(state)):
        raise ModelError(
            f"state_periods must return a dict with keys among {list(state)}, got {declared!r}"
        )
    found = {
        key: _periods(part, (declared or {}).get(key), [law and law.get(key) for law in laws])
        for key, part in state.items()
    }
    return {key: periods for key, periods in found.items() if periods is not None} or None


def _checked(declared: object, part: Part) -> Tensor | None:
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


def _is_von_mises(law: object) -> bool:
    if isinstance(law, Independent):
        return _is_von_mises(law.base_dist)
    if isinstance(law, MixtureSameFamily):
        return _is_von_mises(law.component_distribution)
    return isinstance(law, VonMises)
