"""What every filter can do."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .._core.bound import BoundModel, no_density
from .._core.checks import choice, count, fraction, warn
from .._core.layout import Layout
from .._core.series import Data, Observation, Step
from .._core.tree import State
from ..errors import CompileWarning
from ..model import StateSpaceModel, require
from ..resampling.base import Generation, Move, Policy, Resampler
from ..resampling.names import as_resampler
from ..resampling.schemes import MOST_PARTICLES
from ..sample import WeightedSample
from .driver import Driver, check_state, next_step
from .forecast import Forecast, forecast
from .move import Scene
from .record import Summaries, size_only
from .result import FilterResult
from .state import FilterState

if TYPE_CHECKING:
    from ..smoothing import SmoothingResult


class ParticleFilter:
    """The base of all filters. A filter holds no run's state, so it can be used again and again.

    Args:
        model: The model.
        num_particles: N.
        resampler: `"systematic"`, `"stratified"`, `"residual"`, `"multinomial"`, `"independent"`,
            `"independent_weighted"`, or a `Resampler`.
        ess_threshold: Resample when the sample's size falls below this fraction of N: 0 never, 1
            always. None means 0.5, or 1 for independent resampling and the fully adapted filter.
        criterion: The measure of size: `"ess"` for 1 / sum(w^2), `"entropy"` for exp(entropy).
        compile: Compile the step, model included, for `run` and `log_likelihood`. If that is not
            possible, a `CompileWarning` says why and the filter runs eagerly.
    """

    _handles_gaps = False  # Whether `_propose` takes an observation with missing parts.
    _looks_ahead = False  # Whether ancestors are weighted by `_lookahead` first.
    _adapted = False  # Whether the ratio of `_propose` already allows for the lookahead.
    _decides_on_weights = True  # Whether one ESS decides if a step resamples.
    _draws_per_move = 1

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        resampler: str | Resampler = "systematic",
        ess_threshold: float | None = None,
        criterion: str = "ess",
        compile: bool = False,
    ) -> None:
        require(model, type(self).__name__, "initial", "transition", "likelihood")
        choice("criterion", criterion, ("ess", "entropy"))
        self.model, self.num_particles = model, count("num_particles", num_particles)
        self.resampler, self.criterion, self.compile = as_resampler(resampler), criterion, compile
        if ess_threshold is None:
            ess_threshold = 1.0 if self._adapted else self.resampler._default_threshold
        self.ess_threshold = fraction("ess_threshold", ess_threshold)
        self._check_size()
        self._methods = self._extra_methods()
        self._token, self._warned = object(), False

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({type(self.model).__name__}, {self.num_particles}, "
            f"resampler={self.resampler!r}, ess_threshold={self.ess_threshold:g})"
        )

    @torch.no_grad()
    def run(
        self,
        y: Any,
        *,
        inputs: Any = None,
        seed: int | None = None,
        state: FilterState | None = None,
        history: bool = False,
        quantiles: Sequence[float] = (),
        expectations: Mapping[str, Callable[[State], Tensor]] | Callable[..., Any] | None = None,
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
            history: Keep the particles, weights and ancestors of every step.
            quantiles: Levels of quantiles to record.
            expectations: Functions of the particles, by name, whose weighted means to record.
            covariance: Record the covariance of each step. A dict state has one for each key.
            progress: Whether to show a bar. None shows one on a terminal, for a long run.
        """
        summaries = Summaries(history, quantiles, expectations, covariance)
        data = Data.read(y, inputs, 0 if state is None else next_step(state))
        driver = Driver(self, data, state)
        if history:
            way_out = "Leave history off, and ask for quantiles= or expectations= instead."
            driver.require_room(data.length, "the history of this run", way_out)
        summaries.prepare(driver.layout)
        last, record = driver.run(seed, summaries, compile=self.compile, progress=progress)
        return FilterResult(
            state=last,
            log_likelihood_increments=record.pop("increment"),
            index=data.labels,
            quantile_levels=summaries.levels,
            **record,
        )

    def log_likelihood(self, y: Any, *, inputs: Any = None, seed: int | None = None) -> Tensor:
        """The estimate of log p(y), of shape `batch`, without the other estimates of `run`.

        Its gradient is a consistent estimate of the score: the dependence through resampling is
        carried as in Scibior and Wood (2021), and draws with no `rsample` add their score term.
        """
        driver = Driver(self, Data.read(y, inputs))
        if torch.is_grad_enabled() and driver.layout.gradient_lost:
            warn(
                f"{' and '.join(sorted(driver.layout.gradient_lost))} draws inside itself with no "
                "gradient, so the gradient of the log-likelihood leaves those draws out. Use "
                "rsample, return a distribution, or work under torch.no_grad()."
            )
        return driver.run(seed, compile=self.compile)[0].log_likelihood

    @torch.no_grad()
    def init(self, y0: Any, *, inputs: Any = None, seed: int | None = None) -> FilterState:
        """Start filtering online. `y0` and `inputs` are single rows of what `run` takes."""
        return Driver(self, Data.read(y0, inputs, one_row=True)).run(seed, size_only)[0]

    @torch.no_grad()
    def step(self, state: FilterState, y_t: Any, *, inputs: Any = None) -> FilterState:
        """The state after one more observation, exactly as an eager `run` would give it."""
        data = Data.read(y_t, inputs, next_step(state), one_row=True)
        return Driver(self, data, state).run(None, size_only)[0]

    def forecast(
        self,
        state: FilterState,
        num_steps: int,
        *,
        num_samples: int = 1000,
        inputs: Any = None,
        seed: int | None = None,
    ) -> Forecast:
        """Draw `num_samples` futures of the states and observations that follow `state`.

        `inputs` has one row for each of the `num_steps` steps to come.
        """
        t = next_step(state) - 1
        check_state(self, state)
        now = WeightedSample(self._visible(state.particles), state.log_weights)
        return forecast(self.model, now, t, num_steps, num_samples, inputs, seed)

    def smooth(
        self,
        y: Any,
        *,
        num_paths: int = 100,
        method: str = "backward",
        inputs: Any = None,
        seed: int | None = None,
    ) -> "SmoothingResult":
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
        from ..smoothing.paths import smooth  # The one import that points upwards.

        return smooth(self, y, num_paths, method, inputs, seed)

    # What follows is for the filters of this package to fill in.

    @property
    def _group(self) -> Any:
        return self._resampler._group

    @property
    def _unbiased(self) -> bool:
        return self._resampler.unbiased

    @property
    def _policy(self) -> Policy:
        return Policy(self.ess_threshold, self.criterion)

    @property
    def _resampler(self) -> Resampler:
        return self.resampler._for_adapted_moves() if self._adapted else self.resampler

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes, _token=object())
        other._check_size()
        return other

    def _check_size(self) -> None:
        if self.num_particles > MOST_PARTICLES:
            raise ValueError(
                f"num_particles is limited to {MOST_PARTICLES:,}, got {self.num_particles:,}; "
                "for more, use an IslandFilter"
            )
        self._resampler._check_size(self.num_particles)

    def _is_one_graph(self, batch: torch.Size, width: int, grad: bool) -> bool:
        """Whether a whole step is compiled, rather than only the blocks of its resampler."""
        shape, width = (self.num_particles, *batch), width * self._draws_per_move
        return self._resampler._is_one_graph(shape, width, self._policy, grad)

    def _visible(self, particles: State) -> State:
        """The part of the particles that is the model's state."""
        return particles

    def _extra_methods(self) -> tuple[str, ...]:
        """The model's optional methods that will be called. It refuses a model that lacks one."""
        return ()

    def _accept(self, layout: Layout) -> None:
        """Refuse a model, once probed, that has a simulator where a density is needed."""
        needed = {"likelihood", *self._methods} - {"lookahead", "optimal_proposal"}
        needed |= {"transition"} if "proposal" in needed else set()
        needed |= {"initial"} if "initial_proposal" in needed else set()
        for method in sorted(needed & layout.simulators):
            raise no_density(method, type(self).__name__)

    def _cannot_compile(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            warn(f"compile=True is running eagerly: {reason}", CompileWarning)

    def _select(self, log_weights: Tensor, move: Move, policy: Policy, first: bool) -> Generation:
        resampler = self._resampler
        return (resampler._start if first else resampler._advance)(log_weights, move, policy)

    def _lookahead(self, model: BoundModel, scene: Scene, log_weights: Tensor) -> Tensor:
        """The log first-stage weight of each ancestor."""
        raise NotImplementedError

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        """New particles of `shape` from the ancestors `x` (None at step 0), and log ratios."""
        raise TypeError("ParticleFilter is a base class: use BootstrapFilter or another filter")
