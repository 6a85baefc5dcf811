"""The summaries that a run computes at each step, and the buffer that stores them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import itemgetter

import numpy as np
from torch import Tensor

from ..data.series import Missingness, Observation, Step
from ..data.signature import ModelSignature
from ..model.adapter import BoundModel
from ..resampling.base import Generation
from ..tensors import circular, moments
from ..tensors.arrays import to_dtype_and_device
from ..tensors.pytree import State, UserState, tree_map
from ..tensors.weights import effective_sample_size
from .step import StepReport

Expectations = Mapping[str, Callable[[UserState], Tensor]] | Callable[[UserState], State] | None


class Summaries:
    """The `Summary` of `run`: the mean, variance and ESS, and any extras that were asked for."""

    def __init__(
        self,
        history: bool,
        quantiles: Sequence[float],
        expectations: Expectations,
        covariance: bool = False,
    ) -> None:
        functions = expectations.values() if isinstance(expectations, Mapping) else [expectations]
        if expectations is not None and not all(map(callable, functions)):
            raise TypeError(
                f"expectations must be a function of the particles or a dict of them, "
                f"got {expectations!r}"
            )
        self.history = history
        self.covariance = covariance
        self.expectations = (
            dict(expectations) if isinstance(expectations, Mapping) else expectations
        )
        self.levels = tuple(np.ravel(quantiles).astype(float).tolist())
        if not all(0 <= level <= 1 for level in self.levels):
            raise ValueError(f"quantiles must be numbers between 0 and 1, got {quantiles!r}")
        self._levels: Tensor | None = None

    def __eq__(self, other: object) -> bool:
        """Two that ask for the same may share a compiled program."""
        return isinstance(other, Summaries) and self._request() == other._request()

    def __hash__(self) -> int:
        return hash(self._request())

    def _request(self) -> Hashable:
        return self.history, self.covariance, self.levels, id(self.expectations)

    @property
    def has_no_extras(self) -> bool:
        """Whether nothing is asked for beyond the moments, the ESS and the history."""
        return not (self.levels or self.covariance or self.expectations)

    def prepare(self, signature: ModelSignature) -> "Summaries":
        """Put the quantile levels and the periods on the device, before the time loop."""
        self._levels = (
            moments.as_quantile_levels(self.levels, signature.device) if self.levels else None
        )
        self._periods = to_dtype_and_device(signature.periods, signature.dtype, signature.device)
        return self

    def __call__(
        self, model: BoundModel, generation: Generation, y: Observation, step: Step
    ) -> StepReport:
        particles, log_weights, ancestors = generation
        if y.missingness is Missingness.BETWEEN:  # Nothing else is kept of a sub-step.
            return {"ancestors": ancestors} if self.history else {}
        weights = log_weights.exp()

        def each(estimate: Callable[..., object], *rest: Tensor) -> State:
            return circular.map_with_periods(
                lambda x, periods: estimate(x, weights, periods, *rest), particles, self._periods
            )

        mean_and_variance = each(circular.mean_and_variance)
        report = {
            "mean": tree_map(itemgetter(0), mean_and_variance),
            "variance": tree_map(itemgetter(1), mean_and_variance),
            "ess": (weights * weights).sum(0).reciprocal(),
        }
        if (levels := self._levels) is not None:
            report["quantiles"] = each(circular.quantile, levels)
        if self.covariance:
            report["covariance"] = each(circular.covariance)
        if self.expectations:
            report["expectations"] = tree_map(
                lambda f: moments.expectation(f, particles, weights), self.expectations
            )
        if self.history:
            report |= {"particles": particles, "log_weights": log_weights, "ancestors": ancestors}
        return report


def ess_only(model: BoundModel, generation: Generation, y: Observation, step: Step) -> StepReport:
    """Report only the ESS, which is enough to detect a collapse. `init` and `step` use it."""
    return {"ess": effective_sample_size(generation[1].detach())}


def history_only(
    model: BoundModel, generation: Generation, y: Observation, step: Step
) -> StepReport:
    """Report the particles, weights, ancestors and ESS, which the smoothers need."""
    kept = dict(zip(("particles", "log_weights", "ancestors"), generation, strict=True))
    return kept | ess_only(model, generation, y, step)


class ReportBuffer:
    """Stores the reports of a run in tensors allocated once, or else only the latest reports."""

    def __init__(self, length: int, keeps_all: bool) -> None:
        self.length = length
        self.keeps_all = keeps_all
        self.tensors: StepReport = {}

    def write(self, rows: range, reports: StepReport) -> None:
        """Store the stacked reports of `rows`."""
        if len(rows) == self.length or not self.keeps_all:
            self.tensors = reports
            return
        if not self.tensors:
            self.tensors = tree_map(lambda x: x.new_empty(self.length, *x.shape[1:]), reports)
        tree_map(lambda all, new: all[rows.start : rows.stop].copy_(new), self.tensors, reports)
