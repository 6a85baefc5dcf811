"""What every filter can do."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from ..data.series import Data
from ..engine.forecasting import forecast
from ..engine.online import OnlineFilter
from ..engine.plan import Plan
from ..engine.recipe import Recipe
from ..engine.record import Summaries, size_only
from ..engine.run import Run
from ..gradients.estimators import Gradient, log_likelihood
from ..model import StateSpaceModel, require
from ..moved import RETIRED
from ..resampling.base import Resampler
from ..resampling.names import as_resampler
from ..resampling.selector import selector_of
from ..results.forecast import Forecast
from ..results.result import FilterResult
from ..results.sample import WeightedSample
from ..results.state import FilterState, check_state, next_step
from ..smoothing.paths import SmoothingResult, smooth
from ..tensors.arrays import Array, Inputs
from ..tensors.checks import choice, count, fraction
from ..tensors.transforms import refuse_vmap
from ..tensors.tree import State


class ParticleFilter:
    """The base of all filters. A filter holds no run's state, so it can be used again and again.

    Args:
        model: The model.
        num_particles: N.
        resampler: `"systematic"`, `"stratified"`, `"residual"`, `"multinomial"`, `"branching"`,
            `"independent"`, `"independent_weighted"`, or a `Resampler`.
        ess_threshold: Resample when the sample's size falls below this fraction of N: 0 never, 1
            always. None means 0.5, or 1 for independent resampling and the fully adapted filter.
        criterion: The measure of size: `"ess"` for 1 / sum(w^2), `"entropy"` for exp(entropy).
        compile: Compile the step, model included, for all but `init` and `step`. If that is not
            possible, a `CompileWarning` says why and the filter runs eagerly. `"cuda_graphs"` also
            replays the steps on a GPU as CUDA graphs, which has never been tried on one.
    """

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
        require(model, type(self).__name__, "initial", "transition", "likelihood")
        choice("criterion", criterion, ("ess", "entropy"))
        self.model, self.num_particles = model, count("num_particles", num_particles)
        self.resampler, self.criterion, self.compile = as_resampler(resampler), criterion, compile
        if ess_threshold is None:
            ess_threshold = selector_of(self.resampler).default_threshold
        self.ess_threshold = fraction("ess_threshold", ess_threshold)
        selector_of(self.resampler).check_size(self.num_particles)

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

    @torch.no_grad()
    def run(
        self,
        y: Array,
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
    ) -> FilterResult:
        """Filter a series. No autograd graph is kept.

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
        """
        summaries = Summaries(history, quantiles, expectations, covariance)
        start = 0 if state is None else next_step(state)
        data = Data.read(y, inputs, start, columns=None if state is None else state.columns)
        run = Run.of(self, data, state)
        if history:
            way_out = "Leave history off, and ask for quantiles= or expectations= instead."
            run.require_room(data.length, "the history of this run", way_out)
        summaries.prepare(run.layout)
        last, record = run.finish(seed, summaries, compile=self.compile, progress=progress)
        return FilterResult(
            state=last,
            log_likelihood_increments=record.pop("increment"),
            index=data.labels,
            quantile_levels=summaries.levels,
            **record,
        )

    def log_likelihood(
        self,
        y: Array,
        *,
        inputs: Inputs = None,
        seed: int | None = None,
        gradient: Gradient = "auto",
    ) -> Tensor:
        """The estimate of log p(y), of shape `batch`, without the other estimates of `run`.

        Its gradient is a consistent estimate of the score: the dependence through resampling is
        carried as in Scibior and Wood (2021), and draws with no `rsample` add their score term.
        With `gradient="variational"` the terms of resampling are left out.
        """
        return log_likelihood(self, Data.read(y, inputs), gradient, seed)

    @torch.no_grad()
    def init(self, y0: Array, *, inputs: Inputs = None, seed: int | None = None) -> FilterState:
        """Start filtering online. `y0` and `inputs` are single rows of what `run` takes."""
        return Run.of(self, Data.read(y0, inputs, one_row=True)).finish(seed, size_only)[0]

    @torch.no_grad()
    def step(self, state: FilterState, y_t: Array, *, inputs: Inputs = None) -> FilterState:
        """The state after one more observation, exactly as an eager `run` would give it."""
        data = Data.read(y_t, inputs, next_step(state), one_row=True, columns=state.columns)
        return Run.of(self, data, state).finish(None, size_only)[0]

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
        refuse_vmap()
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
        now = WeightedSample(Plan.of(self).visible(state.particles), state.log_weights)
        return forecast(self.model, now, t, num_steps, num_samples, inputs, seed, state.columns)

    def smooth(
        self,
        y: Array,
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
