"""`ParticleFilter`: the base class, with the methods that every filter has."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from ..core.config import FilterConfig, adapted_recipe
from ..core.forecasting import forecast, future_data
from ..core.recipe import Recipe
from ..core.summaries import Summaries, ess_only
from ..data.series import Data
from ..data.stamps import Duration
from ..engine.online import OnlineFilter, read_row
from ..engine.parameter_sources import ModelTensors
from ..engine.prepared import Check
from ..engine.run import Run
from ..gradients.estimators import Gradient, log_likelihood
from ..gradients.truncation import detach_if_freed
from ..model.base import StateSpaceModel, require_methods
from ..moved import RETIRED
from ..resampling.base import Resampler
from ..resampling.fully_adapted import is_fully_adapted
from ..resampling.names import as_filters_resampler
from ..resampling.selector import selector_of
from ..results.forecast import Forecast
from ..results.result import FilterResult
from ..results.sample import WeightedSample
from ..results.state import FilterState, check_state, next_step
from ..smoothing.paths import SmoothingResult, check_smoother, smooth
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.checks import check_choice, check_count, check_fraction
from ..tensors.func_transforms import check_not_vmapped, under_transforms
from ..tensors.pytree import State, UserState
from .filtering import filter_series
from .prepared import PreparedFilter, explain_filter


class ParticleFilter:
    """The base class of all filters. A filter keeps no state of a run, so it can be reused.

    Args:
        model: The state-space model.
        num_particles: N.
        resampler: `"systematic"`, `"stratified"`, `"residual"`, `"multinomial"`, `"branching"`,
            `"independent"`, `"independent_weighted"`, or a `Resampler`. `"fully_adapted"` makes a
            bootstrap, guided or auxiliary filter a `FullyAdaptedFilter`.
        ess_threshold: Resample when the effective sample size (ESS) falls below this fraction of N.
            0 means never, and 1 always. None means 0.5, or 1 for independent resampling and the
            fully adapted filter.
        criterion: How the ESS is measured: `"ess"` for 1 / sum(w^2), `"entropy"` for exp(entropy).
        compile: Compile the step, model included, in every method except `init` and `step`. If that
            is not possible, a `CompileWarning` says why and the filter runs eagerly.
            On a CPU a large network runs eagerly too, with no warning. On a GPU, True chooses
            between the CUDA kernel and Inductor, and `"cuda_kernel"` or `"inductor"` makes that
            choice. `"inductor"` works on a CPU too. `"cuda_graphs"` also replays Inductor's steps
            as CUDA graphs. None of these has been tried on a GPU.
    """

    _has_default_threshold = False

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        resampler: str | Resampler = "systematic",
        ess_threshold: float | None = None,
        criterion: str = "ess",
        compile: bool | Literal["inductor", "cuda_graphs", "cuda_kernel"] = False,
    ) -> None:
        require_methods(model, type(self).__name__, "initial", "transition", "likelihood")
        check_choice("criterion", criterion, ("ess", "entropy"))
        self.model = model
        self.num_particles = check_count("num_particles", num_particles)
        self.resampler = as_filters_resampler(resampler)
        self.criterion = criterion
        self.compile = compile
        selector = selector_of(self.resampler)
        threshold = selector.default_threshold if ess_threshold is None else ess_threshold
        self.ess_threshold = check_fraction("ess_threshold", threshold)
        self._has_default_threshold = ess_threshold is None
        selector.check_size(self.num_particles)
        if is_fully_adapted(self.resampler):
            adapted_recipe(self)  # Raises if the filter or the model cannot be fully adapted.

    def recipe(self) -> Recipe:
        """Return how this filter moves and weights particles. A subclass need write only this."""
        raise TypeError(
            "ParticleFilter is a base class: use BootstrapFilter or another filter, or write "
            "`recipe` in a subclass"
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({type(self.model).__name__}, {self.num_particles}, "
            f"resampler={self.resampler!r}, ess_threshold={self.ess_threshold:g})"
        )

    def run(
        self,
        y: Observations,
        *,
        inputs: Inputs = None,
        seed: int | None = None,
        state: FilterState | None = None,
        history: bool = False,
        quantiles: Sequence[float] = (),
        expectations: Mapping[str, Callable[[UserState], Tensor]]
        | Callable[[UserState], State]
        | None = None,
        covariance: bool = False,
        progress: bool | None = None,
        differentiable: bool = False,
    ) -> FilterResult:
        """Filter a series, and return the estimates at every step.

        Args:
            y: Observations, `(T, *batch, *obs_event)`: a tensor, list, NumPy array, or pandas or
                polars series or frame. NaN means missing.
            inputs: A tensor or a dict of tensors with T rows. The model sees row t as
                `step.inputs`.
            seed: Makes the run repeatable, without using PyTorch's global generator. None uses that
                generator or, with `state`, continues the state's own random stream.
            state: Resume from this state: `y[0]` is then the observation that follows it. Labelled
                columns are reordered to match those of the earlier data.
            history: Keep the particles, weights and ancestors of every step.
            quantiles: Levels of quantiles to record.
            expectations: Functions of the particles, by name, whose weighted means to record.
            covariance: Record the covariance of each step. A dict state has one for each key.
            progress: Whether to show a progress bar. None shows one on a terminal, for a long run.
            differentiable: Keep autograd's graph of the estimates and the last state, with the
                pathwise gradient. The graph reaches back through `state`, unless the run that made
                `state` has already had a backward pass. That gives truncated backpropagation.
        """
        summaries = Summaries(history, quantiles, expectations, covariance)
        start = 0 if state is None else next_step(state)
        with under_transforms() if differentiable else torch.no_grad():
            data = Data.read(y, inputs, start, columns=None if state is None else state.columns)
            run = Run.of(self, data, detach_if_freed(state))
            return filter_series(run, seed, summaries, progress)

    def log_likelihood(
        self,
        y: Observations,
        *,
        inputs: Inputs = None,
        seed: int | None = None,
        gradient: Gradient = "auto",
    ) -> Tensor:
        """Estimate the log marginal likelihood log p(y), of shape `batch`, and nothing else.

        Args:
            y: As for `run`.
            inputs: As for `run`.
            seed: As for `run`.
            gradient: The gradient estimator, which does not affect the distribution of the value.
                `"smoothed"` averages the complete-data score over smoothed paths, and needs the
                model's densities. `"pathwise"` differentiates through the particles, and treats
                resampling as Scibior and Wood (2021) do. Both are consistent, and `"auto"` takes
                the less noisy of those that apply. `"variational"` leaves out the terms of
                resampling, and is for training proposals.
        """
        return log_likelihood(self, Data.read(y, inputs), gradient, seed)

    @torch.no_grad()
    def init(
        self, y0: Array, *, inputs: Inputs = None, time: Any = None, seed: int | None = None
    ) -> FilterState:
        """Return the state after the first observation. `y0` and `inputs` are single rows.

        `time` is the observation's time. For a `start` or a `max_dt`, pass a `TimeSeries` of one
        row as `y0`.
        """
        return Run.of(self, read_row(y0, inputs, time, None)).finish(seed, ess_only)[0]

    @torch.no_grad()
    def step(
        self, state: FilterState, y_t: Array, *, inputs: Inputs = None, time: Any = None
    ) -> FilterState:
        """Return the state after one more observation, exactly as an eager `run` would."""
        next_step(state)
        return Run.of(self, read_row(y_t, inputs, time, state), state).finish(None, ess_only)[0]

    def online(
        self,
        seed: int | None = None,
        state: FilterState | None = None,
        *,
        start: Any = None,
        max_dt: Duration | None = None,
        time_unit: Duration | None = None,
    ) -> OnlineFilter:
        """Return an `OnlineFilter`, which takes one observation at each call of its `update`.

        Under `compile=True` it is much faster than `step`, because it treats the model and its
        parameters as fixed from this call on. `seed` and `state` are as for `run`. The other
        arguments are as for `TimeSeries`, and a `state` remembers them.

        Example:
            >>> from torchsmc import BootstrapFilter, models
            >>> live = BootstrapFilter(models.ARCH(1.0, 0.1, 3.0), 500).online(seed=0)
            >>> for y_t in (0.3, -1.2):
            ...     live.update(y_t)
            >>> live.t, live.mean.shape
            (1, torch.Size([]))
        """
        check_not_vmapped()
        return OnlineFilter(self, seed, state, start=start, max_dt=max_dt, time_unit=time_unit)

    def forecast(
        self,
        state: FilterState,
        num_steps: int | None = None,
        *,
        times: Any = None,
        num_samples: int = 1000,
        inputs: Inputs = None,
        seed: int | None = None,
    ) -> Forecast:
        """Simulate `num_samples` paths of the states and observations that follow `state`.

        Args:
            state: The state to start from. Its dates, units and `max_dt` carry on.
            num_steps: How many steps to simulate. If the data had times, they must be regular.
            times: In place of `num_steps`, the times to simulate to: for all the units, a dict of
                each unit's, or a `TimeSeries`, which may hold inputs and covariates.
            num_samples: How many paths to draw.
            inputs: One row for each future step.
            seed: As for `run`.
        """
        next_step(state)
        check_state(state, self.model, self.num_particles)
        now = WeightedSample(FilterConfig.of(self).model_state(state.particles), state.log_weights)
        data = future_data(state, num_steps, times, inputs)
        return forecast(self.model, now, data, num_samples, seed, state.columns)

    def smooth(
        self,
        y: Observations,
        *,
        num_paths: int = 100,
        method: str = "backward",
        impute: bool = False,
        inputs: Inputs = None,
        seed: int | None = None,
    ) -> SmoothingResult:
        """Draw paths of the state given the whole series.

        Args:
            y: As for `run`.
            num_paths: M.
            method: `"backward"` is backward simulation, at a cost of N M a step. `"mcmc"` is its
                Metropolis form, at a cost of M. `"genealogy"` traces the ancestral lineages; it
                needs no transition density, but its early steps rest on few distinct particles.
            impute: Also draw the missing values of `y`, as the result's `observations`.
            inputs: As for `run`.
            seed: As for `run`.
        """
        size = check_smoother(method, num_paths)
        with torch.no_grad():
            return smooth(Run.of(self, Data.read(y, inputs)), size, method, seed, impute)

    def prepare(
        self,
        y: Observations,
        inputs: Inputs = None,
        *,
        qmc: bool = False,
        check: Check = "doubling",
    ) -> PreparedFilter:
        """Analyse and compile this filter once, for many calls on data such as these.

        Each call reads the model's parameters and buffers by name. All else is fixed from here on.

        Args:
            y: As for `run`.
            inputs: As for `run`.
            qmc: Use randomised quasi-Monte Carlo draws, which make the likelihood estimate less
                variable. They need a compiled kernel, and a state of one number.
            check: When to trace the model again, to find a change outside its attributes:
                `"doubling"` at calls 2, 4, 8, ..., and `"always"` at every call.

        Example:
            >>> from torchsmc import BootstrapFilter, models
            >>> f = BootstrapFilter(models.ARCH(1.0, 0.1, 3.0), 500).prepare([0.3, -1.2, 0.8])
            >>> f.log_likelihood().shape, f.run(y=[0.1, 0.4]).mean.shape
            (torch.Size([]), torch.Size([2]))
        """
        return PreparedFilter(ModelTensors(self), y, inputs, qmc, check)

    def explain(self, y: Observations, inputs: Inputs = None) -> str:
        """Return what a run on these data would decide and why, with the overriding arguments."""
        return explain_filter(self, Data.read(y, inputs))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({name: value for name, value in state.items() if name not in RETIRED})

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in RETIRED:  # A pickled IslandFilter of release 0.1.0 looks these up.
                return None
            return object.__getattribute__(self, name)

        def __setattr__(self, name: str, value: object) -> None:
            if name == "ess_threshold":
                self._has_default_threshold = False
            elif name == "resampler" and is_fully_adapted(value):
                value = as_filters_resampler(value)
                if self._has_default_threshold:
                    self.ess_threshold = selector_of(value).default_threshold
            super().__setattr__(name, value)
