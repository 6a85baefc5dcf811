"""Keeps the log-likelihood of a run, and what went wrong in it."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.validation import RangeCheck
from ..errors import ModelError
from ..model.deferred_checks import CheckValues, check_failed, nan_error
from ..tensors.context import is_host
from ..tensors.pytree import pad_right, tree_map
from ..tensors.torch_compat import has_values
from ..tensors.weights import NEG_INF, gradient_only
from .degeneracy import (
    COLLAPSED,
    CROWDED,
    LOST_TRACK,
    MANY_DIMENSIONS,
    MIN_PARTICLES_TO_WARN,
    STUCK,
    VANISHED,
    warn_of_degeneracy,
)
from .step import StepReport

COLLAPSED_ESS = 1.001
"""An ESS below this is one particle."""

_UNBOUNDED = " unbounded"
_ALARMS = (VANISHED, COLLAPSED, LOST_TRACK, STUCK, CROWDED)
_ESTIMATES = ("mean", "variance", "covariance", "quantiles", "expectations")


class InvalidOperation(NamedTuple):
    """The key of a witness that is NaN where compiled code did what PyTorch would raise on.

    Attributes:
        method: The model's method that did it.
        error: The class that PyTorch raises.
        words: What it was.
    """

    method: str | None
    error: type[Exception]
    description: str

    def raised(self, t: int) -> Exception:
        """The error for step `t`."""
        kind = _InvalidValue if self.error is RuntimeError else self.error
        return kind(f"{self.method or 'the model'} has {self.description} at step {t}")

    @property
    def is_of_parameters(self) -> bool:
        """Whether other parameters could cure it, so that a sampler only rejects the point."""
        return issubclass(self.error, RuntimeError) and "index" not in self.description


class _InvalidValue(ModelError, RuntimeError):
    """Eagerly it is the one if a distribution was made, and the other if not."""


ErrorSource = str | RangeCheck | InvalidOperation
"""What a witness is of: a method that may give NaN, a parameter's range, or an operation."""


class LikelihoodAccumulator:
    """Turns the reports of steps into a running total, and their faults into flags.

    On a CPU the flags are read at once. On an accelerator they wait for `close`.

    Args:
        total: The log-likelihood so far, of shape `batch`.
        num_particles: N.
        strict: If false, a NaN only makes its batch member impossible, as does a parameter that is
            out of range from the start, and nothing is said of degeneracy.
        dimension: How many observed coordinates of the state one weight answers for.

    Attributes:
        alarms: The first step of each kind of failure that is no error.
    """

    def __init__(
        self, total: Tensor, num_particles: int, strict: bool = True, dimension: int = 1
    ) -> None:
        self.total = total
        self.num_particles = num_particles
        self.strict = strict
        self.dimension = dimension
        self._unread: list[tuple[int, list[ErrorSource], Tensor]] = []
        self.alarms: dict[Hashable, int] = {}

    def add_steps(self, t: int, reports: StepReport) -> StepReport:
        """Take in the stacked reports of the steps from `t`; return them as users see them."""
        increments, check_values = reports.pop("increment"), reports.pop("witnesses")
        lost = check_values.pop(LOST_TRACK, None)
        if lost is None and self._is_healthy(increments, check_values, reports.get("ess")):
            return reports | {"increment": self._add(increments.to(self.total.dtype))}
        faults = {key: check_failed(key, check_value) for key, check_value in check_values.items()}
        faults[_UNBOUNDED] = ~(increments < torch.inf)
        ended = increments == NEG_INF
        if not self.strict:
            early = pad_right(torch.arange(t, t + len(ended), device=ended.device) < 2, ended.dim())
            for key, fault in faults.items():
                ended = ended | (fault & early if isinstance(key, RangeCheck) else fault)
        over = torch.cat([(self.total == NEG_INF)[None], ended]).cumsum(0) > 0
        dead_before, dead = over[:-1], over[1:]

        increments = self._add(torch.where(dead, NEG_INF, increments.to(self.total.dtype)))
        if not self.strict:
            faults = {
                key: fault & ~dead for key, fault in faults.items() if isinstance(key, RangeCheck)
            }
            for key, check_value in check_values.items():
                if isinstance(key, InvalidOperation) and not key.is_of_parameters:
                    faults[key] = check_value.isnan()
        else:
            faults[VANISHED] = dead
            if "ess" in reports and self.num_particles >= MIN_PARTICLES_TO_WARN:
                faults[COLLAPSED] = reports["ess"] < COLLAPSED_ESS
            if lost is not None and self.num_particles >= MIN_PARTICLES_TO_WARN:
                faults[LOST_TRACK] = lost > 0
            if "ess" in reports and self.dimension >= MANY_DIMENSIONS:
                is_thin = (reports["ess"] < self.num_particles / 10) | faults.get(LOST_TRACK, False)
                faults[CROWDED] = is_thin & (2 * is_thin.sum(0) >= len(is_thin))
        self._flag(t, {key: fault & ~dead_before for key, fault in faults.items()})
        return mask_failed_elements(reports, dead) | {"increment": increments}

    def add_gradient(self, terms: Tensor) -> None:
        """Give the total the gradient of `terms`, and leave its value."""
        self.total = self.total + gradient_only(terms)

    def note_stuck(self, t: int, stuck: Tensor) -> None:
        """Take in which members have a part of the state stuck at step `t`."""
        self._flag(t, {STUCK: (stuck & (self.total > NEG_INF))[None]})

    def blame(self, t: int, check_values: CheckValues) -> None:
        """Raise for the first NaN so far, if there is one, up to the unfinished step `t`."""
        self._read()
        for key, check_value in check_values.items():
            is_method = not isinstance(key, RangeCheck) and key != LOST_TRACK
            if self.strict and is_method and has_values(check_value) and check_value.isnan().any():
                raise key.raised(t) if isinstance(key, InvalidOperation) else nan_error(key, t)

    def close(self, said: set[object] | None = None) -> None:
        """Raise for the first NaN, and warn of the alarms whose kinds are not among `said`."""
        self._read()
        warn_of_degeneracy(self.alarms, self.total, set() if said is None else said)

    def _is_healthy(
        self, increments: Tensor, check_values: CheckValues, ess: Tensor | None
    ) -> bool:
        """A quick look, where values can be read for nothing."""
        return (
            is_host(increments.device)
            and has_values(increments)
            and math.isfinite(increments.sum().item() + self.total.sum().item())
            and not any(
                check_failed(key, check_value).any() for key, check_value in check_values.items()
            )
            and (ess is None or not self.strict or ess.min().item() >= COLLAPSED_ESS)
        )

    def _add(self, increments: Tensor) -> Tensor:
        # One sum from left to right, so that how the series is split does not change the rounding.
        self.total = torch.cat([self.total[None], increments]).cumsum(0)[-1]
        return increments

    def _flag(self, t: int, faults: dict[ErrorSource, Tensor]) -> None:
        if faults:
            flags = torch.stack(list(faults.values()), 1)
            self._unread.append((t, list(faults), flags.reshape(*flags.shape[:2], -1).any(-1)))
            if is_host(flags.device):
                self._read()

    def _read(self) -> None:
        unread, self._unread = self._unread, []
        for first, names, flags in unread:
            for row, column in flags.nonzero().tolist() if has_values(flags) else ():
                name, t = names[column], first + row
                if name == _UNBOUNDED:
                    raise ModelError(
                        f"a weight is infinite at step {t}: likelihood or transition gave an "
                        "infinite density, or proposal gave zero density to its own draw"
                    )
                if isinstance(name, InvalidOperation):
                    raise name.raised(t)
                if not isinstance(name, RangeCheck) and name not in _ALARMS:
                    raise nan_error(name, t)
                self.alarms.setdefault(name, t)


def mask_failed_elements(reports: StepReport, dead: Tensor) -> StepReport:
    """A dead member's particles run on, to keep the shapes. Their numbers mean nothing."""
    if not reports or (is_host(dead.device) and has_values(dead) and not dead.any()):
        return reports

    def fill(name: str, value: float, mask: Tensor) -> None:
        if name in reports:
            reports[name] = tree_map(
                lambda x: torch.where(pad_right(mask, x.dim()), value, x), reports[name]
            )

    for name in _ESTIMATES:
        fill(name, torch.nan, dead[:, None] if name == "quantiles" else dead)
    fill("ess", 0.0, dead)
    fill("log_weights", NEG_INF, dead[:, None])
    return reports
