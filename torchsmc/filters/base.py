"""What every filter can do."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from ..core.config import FilterConfig, adapted_recipe
from ..core.forecasting import forecast
from ..core.recipe import Recipe
from ..core.summaries import Summaries, ess_only
from ..data.series import Data
from ..engine.online import OnlineFilter
from ..engine.run import Run
from ..gradients.estimators import Gradient, log_likelihood, warn_of_lost_gradients
from ..gradients.truncation import cut_if_spent, watch_for_backward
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
from ..smoothing.paths import SmoothingResult, smooth
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.checks import check_choice, check_count, check_fraction
from ..tensors.func_transforms import check_not_vmapped, under_transforms
from ..tensors.pytree import State


class ParticleFilter:
    """The base of all filters. A filter holds no run's state, so it can be used again and again.

    Args:
        model: The model.
        num_particles: N.
        resampler: `"systematic"`, `"stratified"`, `"residual"`, `"multinomial"`, `"branching"`,
            `"independent"`, `"independent_weighted"`, or a `Resampler`. `"fully_adapted"` makes a
            bootstrap, guided or auxiliary filter a `FullyAdaptedFilter`.
        ess_threshold: Resample when the sample's size falls below this fraction of N: 0 never, 1
            always. None means 0.5, or 1 for independent resampling and the fully adapted filter.
        criterion: The measure of size: `"ess"` for 1 / sum(w^2), `"entropy"` for exp(entropy).
        compile: Compile the step, model included, for all but `init` and `step`. If that is not
            possible, a `CompileWarning` says why and the filter runs eagerly. `"cuda_graphs"` also
            replays the steps on a GPU as CUDA graphs, which has never been tried on one.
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
        compile: bool | Literal["cuda_graphs"] = False,
    ) -> None:
        require_methods(model, type(self).__name__, "initial", "transition", "likelihood")
        check_choice("criterion", criterion, ("ess", "entropy"))
        self.model, self.num_particles = model, check_count("num_particles", num_particles)
        self.resampler = as_filters_resampler(resampler)
        self.criterion, self.compile = criterion, compile
        selector = selector_of(self.resampler)
        threshold = selector.default_threshold if ess_threshold is None else ess_threshold
        self.ess_threshold = check_fraction("ess_threshold", threshold)
        self._has_default_threshold = ess_threshold is None
        selector.check_size(self.num_particles)
        if is_fully_adapted(self.resampler):
            adapted_recipe(self)  # It refuses a filter or a model that has no such form.

    def recipe(self) -> Recipe:
        """How this filter moves and weights its particles. A new filter writes only this."""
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
        expectations: Mapping[str, Callable[[State], Tensor]]
        | Callable[[State], State]
        | None = None,
        covariance: bool = False,
        progress: bool | None = None,
        differentiable: bool = False,
    ) -> FilterResult:
        """Filter a series.

        Args:
            y: Observations, `(T, *batch, *obs_event)`: a tensor, list, NumPy array, or pandas or
                polars series or frame. NaN means missing.
            inputs: A tensor or a dict of tensors with T rows. The model sees row t as
                `step.inputs`.
            seed: Makes the run repeatable, and leaves PyTorch's global generator alone. None
                draws on that generator or, with `state`, goes on with the state's own stream.
            state: Go on from this state: `y[0]` is then the observation that follows it.
                Labelled columns are put in the order of those that it has seen.
            history: Keep the particles, weights and ancestors of every step.
            quantiles: Levels of quantiles to record.
            expectations: Functions of the particles, by name, whose weighted means to record.
            covariance: Record the covariance of each step. A dict state has one for each key.
            progress: Whether to show a bar. None shows one on a terminal, for a long run.
            differentiable: Keep autograd's graph of the estimates and the last state, with the
                pathwise gradient. It reaches back through `state`, unless a backward pass has
                been through the run that made it: that is truncated backpropagation.
        """
        summaries = Summaries(history, quantiles, expectations, covariance)
        start = 0 if state is None else next_step(state)
        with under_transforms() if differentiable else torch.no_grad():
            data = Data.read(y, inputs, start, columns=None if state is None else state.columns)
            run = Run.of(self, data, cut_if_spent(state))
            if history:
                way_out = "Leave history off, and ask for quantiles= or expectations= instead."
                run.require_memory(data.length, "the history of this run", way_out)
            summaries.prepare(run.signature)
            warn_of_lost_gradients(run)
            last, record = run.finish(seed, summaries, compile=self.compile, progress=progress)
        if differentiable:
            watch_for_backward(last, record)
        if run.signature.blocks is not None:  # Each block of a particle has an ancestor of its own.
            record.pop("ancestors", None)
        return FilterResult(
            state=last,
            log_likelihood_increments=record.pop("increment"),
            index=data.labels,
            quantile_levels=summaries.levels,
            **record,
        )

    def log_likelihood(
        self,
        y: Observations,
        *,
        inputs: Inputs = None,
        seed: int | None = None,
        gradient: Gradient = "auto",
    ) -> Tensor:
        """The estimate of log p(y), of shape `batch`, without the other estimates of `run`.

        Args:
            y: As for `run`.
            inputs: As for `run`.
            seed: As for `run`.
            gradient: How it is differentiated, which leaves the law of its value alone.
                `"smoothed"` is the mean score of the complete data over smoothed paths, and needs
                the model's densities. `"pathwise"` follows the particles, and carries resampling as
                Scibior and Wood (2021) do. Both are consistent, and `"auto"` takes the less noisy
                that applies. `"variational"` has no terms of resampling, and trains proposals.
        """
        return log_likelihood(self, Data.read(y, inputs), gradient, seed)

    @torch.no_grad()
    def init(self, y0: Array, *, inputs: Inputs = None, seed: int | None = None) -> FilterState:
        """Start filtering online. `y0` and `inputs` are single rows of what `run` takes."""
        return Run.of(self, Data.read(y0, inputs, one_row=True)).finish(seed, ess_only)[0]

    @torch.no_grad()
    def step(self, state: FilterState, y_t: Array, *, inputs: Inputs = None) -> FilterState:
        """The state after one more observation, exactly as an eager `run` would give it."""
        data = Data.read(y_t, inputs, next_step(state), one_row=True, columns=state.columns)
        return Run.of(self, data, state).finish(None, ess_only)[0]

    def online(self, seed: int | None = None, state: FilterState | None = None) -> OnlineFilter:
        """A filter for live data, which takes one observation at each call of its `update`.

        It is far quicker than `step` under `compile=True`, because the model and its parameters
        are taken as fixed from here on. The arguments are as for `run`.

        Example:
            >>> from torchsmc import BootstrapFilter, models
            >>> live = BootstrapFilter(models.ARCH(1.0, 0.1, 3.0), 500).online(seed=0)
            >>> for y_t in (0.3, -1.2):
            ...     live.update(y_t)
            >>> live.t, live.mean.shape
            (1, torch.Size([]))
        """
        check_not_vmapped()
        return OnlineFilter(self, seed, state)

    def forecast(
        self,
        state: FilterState,
        num_steps: int,
        *,
        num_samples: int = 1000,
        inputs: Inputs = None,
        seed: int | None = None,
    ) -> Forecast:
        """Draw `num_samples` futures of the states and observations that follow `state`.

        `inputs` has one row for each of the `num_steps` steps to come.
        """
        t = next_step(state) - 1
        check_state(state, self.model, self.num_particles)
        now = WeightedSample(FilterConfig.of(self).model_state(state.particles), state.log_weights)
        return forecast(self.model, now, t, num_steps, num_samples, inputs, seed, state.columns)

    def smooth(
        self,
        y: Observations,
        *,
        num_paths: int = 100,
        method: str = "backward",
        inputs: Inputs = None,
        seed: int | None = None,
    ) -> SmoothingResult:
        """Draw paths of the state given the whole series.

        Args:
            y: As for `run`.
            num_paths: M.
            method: `"backward"` is backward simulation, at a cost of N M a step. `"mcmc"` is its
                Metropolis form, at a cost of M. `"genealogy"` follows the ancestral lines; it
                needs no transition density, but its early steps rest on few particles.
            inputs: As for `run`.
            seed: As for `run`.
        """
        return smooth(self, y, num_paths, method, inputs, seed)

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
