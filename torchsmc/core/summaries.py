"""What `run` keeps of each step."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter

import numpy as np
from torch import Tensor

from ..data.series import Observation, Step
from ..data.signature import ModelSignature
from ..model.adapter import BoundModel
from ..resampling.base import Generation
from ..tensors import circular, moments
from ..tensors.arrays import to_dtype_and_device
from ..tensors.pytree import State, tree_map
from ..tensors.weights import effective_sample_size
from .step import StepReport

Expectations = Mapping[str, Callable[[State], Tensor]] | Callable[[State], State] | None


class Summaries:
    """The `Summary` behind `run`: moments and ESS, and whatever else was asked for."""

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
        self.history, self.covariance = history, covariance
        self.expectations = (
            dict(expectations) if isinstance(expectations, Mapping) else expectations
        )
        self.levels = tuple(np.ravel(quantiles).astype(float).tolist())
        if not all(0 <= level <= 1 for level in self.levels):
            raise ValueError(f"quantiles must be numbers between 0 and 1, got {quantiles!r}")
        self._levels: Tensor | None = None

    @property
    def has_no_extras(self) -> bool:
        """Whether nothing is asked for beyond the moments, the ESS and the history."""
        return not (self.levels or self.covariance or self.expectations)

    def prepare(self, signature: ModelSignature) -> "Summaries":
        """Put what the steps need on the device, before the loop."""
        self._levels = (
            moments.as_quantile_levels(self.levels, signature.device) if self.levels else None
        )
        self._periods = to_dtype_and_device(signature.periods, signature.dtype, signature.device)
        return self

    def __call__(
        self, model: BoundModel, generation: Generation, y: Observation, step: Step
    ) -> StepReport:
        particles, log_weights, ancestors = generation
        weights = log_weights.exp()

        def each(estimate: Callable[..., object], *rest: Tensor) -> State:
            return circular.map_with_periods(
                lambda x, periods: estimate(x, weights, periods, *rest), particles, self._periods
            )

        both = each(circular.mean_and_variance)
        report = {
            "mean": tree_map(itemgetter(0), both),
            "variance": tree_map(itemgetter(1), both),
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
    """The `Summary` behind `init` and `step`: enough to notice a collapse."""
    return {"ess": effective_sample_size(generation[1])}


def history_only(
    model: BoundModel, generation: Generation, y: Observation, step: Step
) -> StepReport:
    """The `Summary` behind the smoothers."""
    kept = dict(zip(("particles", "log_weights", "ancestors"), generation, strict=True))
    return kept | ess_only(model, generation, y, step)


class Record:
    """The reports of a whole run, in tensors that are allocated once; or only the last ones."""

    def __init__(self, length: int, keeps_all: bool) -> None:
        self.length = length
        self.keeps_all = keeps_all
        self.tensors: StepReport = {}

    def write(self, rows: range, reports: StepReport) -> None:
        """Keep the stacked reports of `rows`."""
        if len(rows) == self.length or not self.keeps_all:
            self.tensors = reports
            return
        if not self.tensors:
            self.tensors = tree_map(lambda x: x.new_empty(self.length, *x.shape[1:]), reports)
        tree_map(lambda all, new: all[rows.start : rows.stop].copy_(new), self.tensors, reports)
