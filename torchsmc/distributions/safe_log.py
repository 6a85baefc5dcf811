"""Logarithms of probabilities that may be zero, with finite gradients."""

import torch
from torch import Tensor

from ..tensors.weights import NEG_INF


def safe_log(value: Tensor) -> Tensor:
    """Return the logarithm, with a finite gradient at zero."""
    if not value.requires_grad:
        return value.log()
    zero = value == 0
    return torch.where(zero, NEG_INF, torch.where(zero, 1.0, value).log())


def log_power(number: Tensor, log_value: Tensor) -> Tensor:
    """Return `number * log_value`, the log of a power, with 0 times -inf defined as 0."""
    if not number.requires_grad:
        return number * log_value.clamp(min=torch.where(number == 0, 0.0, NEG_INF))
    zero = log_value == NEG_INF
    return torch.where(zero & (number != 0), NEG_INF, number * torch.where(zero, 0.0, log_value))
