"""`PreparedFilter`: a filter that is analysed and compiled once, and then called many times."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..core.backend import Parameters
from ..core.config import FilterLike
from ..core.summaries import Expectations, Summaries
from ..data.series import Data
from ..engine.explanation import format_decisions, model_decisions
from ..engine.parameter_sources import BuildArguments, ParameterSource
from ..engine.prepared import CHECKS, Check, PreparedRun
from ..engine.prepared_runs import PreparedRuns
from ..engine.run import Run
from ..gradients.estimators import Gradient, check_gradient, estimate, gradient_decision
from ..gradients.truncation import detach_if_freed
from ..results.result import FilterResult
from ..results.state import FilterState
from ..smoothing.paths import SmoothingResult, check_smoother, smooth
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.checks import check_choice
from ..tensors.func_transforms import under_transforms
from .filtering import filter_series

Params = Mapping[str, Array]


class PreparedFilter:
    """A filter and its data, ready for many calls. `pf.prepare` and `torchsmc.prepare` return it.

    Each call reads the parameters anew: the `params` of `build`, or else the model's parameters
    and buffers. All else is fixed. A changed attribute of the model or the filter raises a
    `ModelError` at the next call. Any other change that a compiled step cannot follow, such as of a
    global variable, raises at the next of the calls 2, 4, 8, ..., which trace the model again.

    In each method, `y` and `inputs` replace the prepared data for that call. They may have another
    length, other gaps and another number of series. A `y` needs its own `inputs`, if there are any.
    """

    def __init__(
        self, source: ParameterSource, y: Observations, inputs: Inputs, qmc: bool, check: Check
    ) -> None:
        check_choice("check", check, CHECKS)
        if not isinstance(qmc, bool):
            raise TypeError(f"qmc must be True or False, got {qmc!r}")
        self._runs = PreparedRuns(source, Data.read(y, inputs), qmc, check)

    def log_likelihood(
        self,
        params: Params | None = None,
        *,
        gradient: Gradient = "auto",
        seed: int | None = None,
        y: Observations | None = None,
        inputs: Inputs = None,
    ) -> Tensor:
        """Estimate the log marginal likelihood, as `ParticleFilter.log_likelihood` does.

        Args:
            params: The parameters for `build`. By default, those that `prepare` was given. One more
                leading dimension gives a batch of filters, and is the result's first.
            gradient: The gradient estimator.
            seed: Makes the call repeatable.
            y: Other observations.
            inputs: Other inputs.
        """
        check_gradient(gradient)
        call = self._runs.read(params, y, inputs)
        return self._runs.log_likelihood(call, seed, lambda run: estimate(run, gradient, seed))

    def run(
        self,
        params: Params | None = None,
        *,
        y: Observations | None = None,
        inputs: Inputs = None,
        seed: int | None = None,
        state: FilterState | None = None,
        history: bool = False,
        quantiles: Sequence[float] = (),
        expectations: Expectations = None,
        covariance: bool = False,
        progress: bool | None = None,
        differentiable: bool = False,
    ) -> FilterResult:
        """Filter the series, as `ParticleFilter.run` does. `params` is as for `log_likelihood`."""
        summaries = Summaries(history, quantiles, expectations, covariance)
        with under_transforms() if differentiable else torch.no_grad():
            call = self._runs.read(params, y, inputs, detach_if_freed(state))
            return self._runs.apply(call, lambda run: filter_series(run, seed, summaries, progress))

    @torch.no_grad()
    def smooth(
        self,
        params: Params | None = None,
        *,
        y: Observations | None = None,
        inputs: Inputs = None,
        num_paths: int = 100,
        method: str = "backward",
        impute: bool = False,
        seed: int | None = None,
    ) -> SmoothingResult:
        """Draw paths, as `ParticleFilter.smooth` does. `params` is as for `log_likelihood`."""
        size = check_smoother(method, num_paths)
        call = self._runs.read(params, y, inputs)
        return self._runs.apply(call, lambda run: smooth(run, size, method, seed, impute))

    def explain(self) -> str:
        """Return what was decided for this filter and why, with the arguments that override it."""
        return _explain(self._runs.prepared_for(self._runs.read()))

    def __repr__(self) -> str:
        return f"PreparedFilter({self._runs.description})"


def prepare(
    build: Callable[[Parameters], FilterLike],
    params: Params,
    y: Observations,
    inputs: Inputs = None,
    *,
    qmc: bool = False,
    check: Check = "doubling",
) -> PreparedFilter:
    """Prepare the filter `build(params)` for many calls, each with other parameters.

    A `build` that cannot be traced is called instead, with one `CompileWarning`.

    Args:
        build: Takes a dict of tensors, and returns a filter.
        params: Valid values, whose names, shapes and dtypes all later ones must have.
        y: As for `ParticleFilter.run`.
        inputs: As for `ParticleFilter.run`.
        qmc: As for `ParticleFilter.prepare`.
        check: As for `ParticleFilter.prepare`.

    Example:
        >>> from torchsmc import BootstrapFilter, models
        >>> def build(params):
        ...     return BootstrapFilter(models.ARCH(1.0, params["slope"], 3.0), 500)
        >>> g = prepare(build, {"slope": 0.1}, [0.3, -1.2, 0.8])
        >>> g.log_likelihood({"slope": [0.1, 0.2, 0.3, 0.4]}).shape
        torch.Size([4])
    """
    return PreparedFilter(BuildArguments(build, params), y, inputs, qmc, check)


def explain_filter(pf: FilterLike, data: Data) -> str:
    """Implement `ParticleFilter.explain`."""
    return _explain(PreparedRun(Run.of(pf, data), None, {}))


def _explain(prepared: PreparedRun) -> str:
    run = prepared.run
    decisions = [*prepared.decisions(), gradient_decision(run), *model_decisions(run.signature)]
    return format_decisions(decisions)


def runs_of(prepared: PreparedFilter) -> PreparedRuns:
    """Return the engine's side of a prepared filter."""
    return prepared._runs
