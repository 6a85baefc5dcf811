"""Sums a run's log-likelihood, and turns its failed checks into errors and warnings."""

import math
from bisect import bisect_left
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.validation import RangeCheck
from ..errors import ModelError
from ..model.deferred_checks import CheckValues, check_failed, nan_error
from ..tensors.context import is_host
from ..tensors.pytree import tree_map
from ..tensors.shapes import pad_right
from ..tensors.torch_compat import has_values
from ..tensors.warn import WarningLog
from ..tensors.weights import NEG_INF, gradient_only
from .degeneracy import (
    COLLAPSED,
    HIGH_DIMENSION,
    LOST_TRACK,
    MIN_HIGH_DIMENSION,
    MIN_PARTICLES_TO_WARN,
    STUCK,
    VANISHED,
    warn_of_degeneracy,
)
from .step import StepReport
from .symptoms import Symptom, SymptomMonitor

COLLAPSED_ESS = 1.001
"""An ESS below this means that one particle has all the weight."""

_INFINITE_WEIGHT = " unbounded"
_DEGENERACIES = (VANISHED, COLLAPSED, LOST_TRACK, STUCK, HIGH_DIMENSION)
_ESTIMATES = ("mean", "variance", "covariance", "quantiles", "expectations")


class InvalidOperation(NamedTuple):
    """An operation of compiled code on which eager PyTorch would have raised.

    Compiled code cannot raise, so it stores a NaN check value under this key instead.

    Attributes:
        method: The model's method that holds the operation.
        error: The class of exception that PyTorch raises.
        description: What was wrong, for the message.
    """

    method: str | None
    error: type[Exception]
    description: str

    def error_at(self, t: int) -> Exception:
        """Return the exception to raise for a failure at step `t`."""
        kind = _InvalidValue if self.error is RuntimeError else self.error
        return kind(f"{self.method or 'the model'} has {self.description} at step {t}")

    @property
    def depends_on_parameters(self) -> bool:
        """Whether other parameters could avoid the error. If so, a sampler rejects the point."""
        return issubclass(self.error, RuntimeError) and "index" not in self.description


class _InvalidValue(ModelError, RuntimeError):
    """An invalid value in compiled code, which is caught as either of the eager errors.

    An eager run raises `ModelError` if the value went into a distribution, else `RuntimeError`.
    """


ErrorSource = str | RangeCheck | InvalidOperation | Symptom
"""The key of a check: a method that may give NaN, a range, an operation, or a symptom."""


class LikelihoodAccumulator:
    """Sums the log-likelihood increments of a run, and records which checks failed at which step.

    On a CPU a failure is read at once. On an accelerator, reading would synchronise the device, so
    it waits for `close`.

    Args:
        total: The log-likelihood so far, of shape `batch`.
        num_particles: N.
        strict: If false, a NaN gives its batch element a log-likelihood of -inf instead of raising,
            as does a parameter that is out of range in the first `opening_steps`. Degeneracy then
            gives no warning.
        dimension: How many observed coordinates of the state one weight depends on.
        opening_steps: As for `ModelSignature`.

    Attributes:
        first_steps: For each kind of failure that only warns, the step at which it first occurred.
        step_at: Gives `step.t` for what the methods here call a step, which counts sub-steps too.
    """

    def __init__(
        self,
        total: Tensor,
        num_particles: int,
        strict: bool = True,
        dimension: int = 1,
        opening_steps: int = 2,
    ) -> None:
        self.total = total
        self.num_particles = num_particles
        self.strict = strict
        self.dimension = dimension
        self.opening_steps = opening_steps
        self._unread: list[tuple[int, list[ErrorSource], Tensor]] = []
        self._evidence: list[tuple[int, dict[Symptom, Tensor]]] = []
        self.first_steps: dict[Hashable, int] = {}
        self.step_at: Callable[[int], int] = int

    def add_steps(self, t: int, reports: StepReport) -> StepReport:
        """Add the stacked reports of the steps from `t` on, and return them as users see them."""
        increments = reports.pop("increment")
        check_values = reports.pop("check_values")
        lost_track = check_values.pop(LOST_TRACK, None)
        symptoms = [key for key in check_values if isinstance(key, Symptom)]
        evidence = {symptom: check_values.pop(symptom) for symptom in symptoms}
        if evidence and self.strict:
            self._evidence.append((t, evidence))
        ess = reports.get("ess")
        if lost_track is None and self._is_healthy(increments, check_values, ess):
            return reports | {"increment": self._add(increments.to(self.total.dtype))}

        failures = {key: check_failed(key, value) for key, value in check_values.items()}
        failures[_INFINITE_WEIGHT] = ~(increments < torch.inf)
        failed_before, failed = self._failed_elements(t, increments, failures)
        increments = self._add(torch.where(failed, NEG_INF, increments.to(self.total.dtype)))
        if self.strict:
            failures[VANISHED] = failed
            failures |= self._degeneracies(ess, lost_track)
        else:
            failures = _non_strict_failures(failures, check_values, failed)
        self._record_failures(t, {key: mask & ~failed_before for key, mask in failures.items()})
        return mask_failed_elements(reports, failed) | {"increment": increments}

    def add_gradient(self, terms: Tensor) -> None:
        """Add the gradient of `terms` to the total, without changing its value."""
        self.total = self.total + gradient_only(terms)

    def record_stuck(self, t: int, stuck: Tensor) -> None:
        """Record the batch elements whose noise-free state has degenerated at step `t`."""
        self._record_failures(t, {STUCK: (stuck & (self.total > NEG_INF))[None]})

    def record_symptoms(self, monitor: SymptomMonitor) -> None:
        """Pass the evidence of the latest steps to `monitor`, and record its alarms."""
        while self._evidence:
            t, evidence = self._evidence.pop(0)
            self._record_failures(t, dict(monitor.add(t, evidence).items()))

    def raise_if_nan(self, t: int, check_values: CheckValues) -> None:
        """Raise for the first NaN so far, if any, including those of the unfinished step `t`."""
        self._read_failures()
        t = self.step_at(t)
        for key, check_value in check_values.items():
            is_method = not isinstance(key, RangeCheck) and key != LOST_TRACK
            if self.strict and is_method and has_values(check_value) and check_value.isnan().any():
                raise key.error_at(t) if isinstance(key, InvalidOperation) else nan_error(key, t)

    def close(self, warned: WarningLog | None = None) -> None:
        """Raise for the first NaN, and warn of each kind of failure that is not in `warned`."""
        self._read_failures()
        warn_of_degeneracy(self.first_steps, self.total, WarningLog() if warned is None else warned)

    def _is_healthy(
        self, increments: Tensor, check_values: CheckValues, ess: Tensor | None
    ) -> bool:
        """Whether no check failed. Always false off the CPU, where reading values is costly."""
        return (
            is_host(increments.device)
            and has_values(increments)
            and math.isfinite(increments.sum().item() + self.total.sum().item())
            and not any(
                check_failed(key, check_value).any() for key, check_value in check_values.items()
            )
            and (ess is None or not self.strict or ess.min().item() >= COLLAPSED_ESS)
        )

    def _failed_elements(
        self, t: int, increments: Tensor, failures: dict[ErrorSource, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return masks of the log-likelihoods that are -inf before, and after, each step."""
        fails_now = increments == NEG_INF
        if not self.strict:
            steps = torch.arange(t, t + len(fails_now), device=fails_now.device)
            opening = bisect_left(range(t, t + len(steps)), self.opening_steps, key=self.step_at)
            is_start = pad_right(steps < t + opening, fails_now.dim())
            for key, mask in failures.items():
                fails_now = fails_now | (mask & is_start if isinstance(key, RangeCheck) else mask)
        failed = torch.cat([(self.total == NEG_INF)[None], fails_now]).cumsum(0) > 0
        return failed[:-1], failed[1:]

    def _degeneracies(
        self, ess: Tensor | None, lost_track: Tensor | None
    ) -> dict[ErrorSource, Tensor]:
        """Return a mask `(steps, *batch)` for each kind of weight degeneracy that is checked."""
        masks: dict[ErrorSource, Tensor] = {}
        if self.num_particles >= MIN_PARTICLES_TO_WARN:
            if ess is not None:
                masks[COLLAPSED] = ess < COLLAPSED_ESS
            if lost_track is not None:
                masks[LOST_TRACK] = lost_track > 0
        if ess is not None and self.dimension >= MIN_HIGH_DIMENSION:
            is_low = (ess < self.num_particles / 10) | masks.get(LOST_TRACK, False)
            is_mostly_low = 2 * is_low.sum(0) >= len(is_low)
            masks[HIGH_DIMENSION] = is_low & is_mostly_low
        return masks

    def _add(self, increments: Tensor) -> Tensor:
        # One sum from left to right, so that how the series is split does not change the rounding.
        self.total = torch.cat([self.total[None], increments]).cumsum(0)[-1]
        return increments

    def _record_failures(self, t: int, failures: dict[ErrorSource, Tensor]) -> None:
        """Queue masks `(steps, *batch)` of the failures in the steps from `t` on."""
        if not failures:
            return
        flags = torch.stack(list(failures.values()), 1)
        by_step_and_key = flags.reshape(*flags.shape[:2], -1).any(-1)
        self._unread.append((t, list(failures), by_step_and_key))
        if is_host(flags.device):
            self._read_failures()

    def _read_failures(self) -> None:
        """Read the queue: raise for the first error, and keep the first step of each warning."""
        unread, self._unread = self._unread, []
        if not unread or not has_values(unread[0][2]):
            return
        queued = [flags.flatten() for _, _, flags in unread]
        on_host = torch.cat(queued).cpu().split([len(flags) for flags in queued])  # One read.
        for (first, names, _), flags in zip(unread, on_host, strict=True):
            for row, column in flags.view(-1, len(names)).nonzero().tolist():
                name, t = names[column], self.step_at(first + row)
                if name == _INFINITE_WEIGHT:
                    raise ModelError(
                        f"a weight is infinite at step {t}: likelihood or transition gave an "
                        "infinite density, or proposal gave zero density to its own draw"
                    )
                if isinstance(name, InvalidOperation):
                    raise name.error_at(t)
                if not isinstance(name, RangeCheck | Symptom) and name not in _DEGENERACIES:
                    raise nan_error(name, t)
                self.first_steps.setdefault(name, t)


def _non_strict_failures(
    failures: dict[ErrorSource, Tensor], check_values: CheckValues, failed: Tensor
) -> dict[ErrorSource, Tensor]:
    """Return the failures that a run reports even if it is not strict.

    These are a range left in mid-run, and an invalid operation that no parameter could avoid.
    """
    kept: dict[ErrorSource, Tensor] = {
        key: mask & ~failed for key, mask in failures.items() if isinstance(key, RangeCheck)
    }
    for key, value in check_values.items():
        if isinstance(key, InvalidOperation) and not key.depends_on_parameters:
            kept[key] = value.isnan()
    return kept


def mask_failed_elements(reports: StepReport, failed: Tensor) -> StepReport:
    """Set the estimates to NaN, and the ESS and weights to zero, where `failed` is true.

    A batch element whose weights are all zero keeps running, so that shapes stay fixed, but its
    numbers mean nothing. `failed` has shape `(steps, *batch)`.
    """
    if not reports or (is_host(failed.device) and has_values(failed) and not failed.any()):
        return reports

    def fill(name: str, value: float, mask: Tensor) -> None:
        if name in reports:
            reports[name] = tree_map(
                lambda x: torch.where(pad_right(mask, x.dim()), value, x), reports[name]
            )

    for name in _ESTIMATES:
        fill(name, torch.nan, failed[:, None] if name == "quantiles" else failed)
    fill("ess", 0.0, failed)
    fill("log_weights", NEG_INF, failed[:, None])
    return reports
