"""Online smoothers, whose memory does not grow with the length of the series."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar, cast

import torch
from torch import Tensor

from ..core.backend import Task
from ..core.by_observation import blank_past_the_end
from ..core.config import FilterConfig, FilterLike
from ..core.step import StepReport
from ..core.summaries import history_only
from ..data.series import Data, Missingness, Observation, Step
from ..data.signature import ModelSignature
from ..data.step import idle_units
from ..engine.run import Run
from ..engine.select import choose_smoothing_pass, warn_eager_fallback
from ..model.adapter import BoundModel
from ..model.joint_density import StepDensity
from ..model.properties import Needs, Property, declare, properties_of, rely_on
from ..resampling.base import Generation
from ..results.sample import WeightedSample
from ..results.state import FilterState
from ..tensors import circular, moments
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.context import model_context
from ..tensors.particles import gather_particles, tree_stack, tree_where
from ..tensors.pytree import State, UserState, tree_map
from .diversity import AncestryCheck, LagCheck
from .history import BACKWARD_WEIGHTS, only_lineages
from .paths import metropolis_ancestors

if TYPE_CHECKING:
    from ..backends.cpu.paris import CpuParis

Memory = TypeVar("Memory")

_ParisMemory = tuple[State, Tensor, State]
"""The memory of PaRIS: the last particles, their log weights, and the running sum of each."""

_Check = LagCheck | AncestryCheck | None

_ADDITIVE_NEEDS = declare(
    Needs("AdditiveSmoother", BACKWARD_WEIGHTS, instead="FixedLagSmoother needs no density.")
)
_FIXED_LAG_NEEDS = declare(Needs("FixedLagSmoother", (Property.LINEAGES,)))


@dataclass(frozen=True, eq=False, repr=False)
class SmootherState:
    """The immutable state of an online smoother between two observations.

    Attributes:
        filtered: The state of the underlying filter.
        estimate: The smoother's estimate, given the observations so far.
    """

    filtered: FilterState
    estimate: UserState
    _memory: object
    _lag_check: _Check = None


class _OnlineSmoother(ABC, Generic[Memory]):
    """Runs a filter, and updates a `Memory` of per-particle statistics after each step."""

    def __init__(self, pf: FilterLike) -> None:
        FilterConfig.of(pf)  # Raises if `pf` is not a filter.
        self.pf = pf

    def init(self, y0: Array, *, inputs: Inputs = None, seed: int | None = None) -> SmootherState:
        """Process the first observation, as `ParticleFilter.init` does."""
        return self._advance(self._prepare_run(Data.read(y0, inputs, one_row=True)), None, seed)[0]

    def step(self, state: SmootherState, y_t: Array, *, inputs: Inputs = None) -> SmootherState:
        """Process one more observation, as `ParticleFilter.step` does."""
        before = state.filtered
        data = Data.read(y_t, inputs, before.t + 1, one_row=True, columns=before.columns)
        return self._advance(self._prepare_run(data, state), state, None)[0]

    @torch.no_grad()
    def _prepare_run(self, data: Data, state: SmootherState | None = None) -> Run:
        run = Run.of(self.pf, data, None if state is None else state.filtered)
        self._check_run(run)
        return run

    @torch.no_grad()
    def _advance(
        self, run: Run, state: SmootherState | None, seed: int | None
    ) -> tuple[SmootherState, UserState]:
        """Process the run's observations. Return the new state, and each step's estimate."""
        memory = None if state is None else cast(Memory, state._memory)
        check = None if state is None else state._lag_check
        periods = self._periods(run.signature.periods)

        def summary(
            model: BoundModel, generation: Generation, y: Observation, step: Step
        ) -> StepReport:
            nonlocal memory, check
            memory, check, values = self._update(memory, check, model, generation, y, step)
            if y.missingness is Missingness.BETWEEN:
                return {}
            return {"mean": _mean(values, generation[1].exp(), periods)}

        filtered, record = run.finish(seed, summary)
        estimate = tree_map(lambda x: x[-1], record["mean"])
        if check is not None:
            check.report(filtered.log_weights, run.config.warned)
        return SmootherState(filtered, estimate, memory, check), record["mean"]

    def _periods(self, state_periods: State | None) -> State | None:
        """Return the periods of the values that are averaged, given those of the state."""
        return None

    @abstractmethod
    def _check_run(self, run: Run) -> None:
        """Raise if this smoother cannot handle the model, or would run out of memory."""

    @abstractmethod
    def _update(
        self,
        memory: Memory | None,
        check: _Check,
        model: BoundModel,
        generation: Generation,
        y: Observation,
        step: Step,
    ) -> tuple[Memory, _Check, State]:
        """Return the new memory and check, and values whose weighted mean is the estimate."""


class AdditiveSmoother(_OnlineSmoother[_ParisMemory]):
    """PaRIS: estimates the smoothed expectation of an additive functional, online.

    The functional is a sum of one term per step. The variance of the estimate grows linearly with
    the length of the series, whereas an estimate from ancestral lineages has quadratic variance.
    Each particle averages over a short Metropolis chain of possible ancestors, so a step is O(N).

    Args:
        pf: The filter. Its model needs a transition density.
        term: `term(x_prev, x, y, step)` gives the summand of a step for each particle, as a tensor
            `(N, *batch, ...)` or a dict of them. `x_prev` is None at step 0, and `y` is NaN where
            it is missing. It is called at every sub-step, and not past a unit's end.
        num_draws: How many ancestors each particle averages over, at least 2.

    Reference:
        Olsson and Westerborn (2017), Efficient particle-based online smoothing in general hidden
        Markov models: the PaRIS algorithm. Dau and Chopin (2023), On backward smoothing algorithms.
    """

    def __init__(self, pf: FilterLike, term: Callable[..., State], *, num_draws: int = 3) -> None:
        super().__init__(pf)
        self.term, self.num_draws = term, check_count("num_draws", num_draws, least=2)

    @torch.no_grad()
    def run(self, y: Observations, *, inputs: Inputs = None, seed: int | None = None) -> UserState:
        """Return the estimate after each observation, `(T, *batch, ...)`.

        Past its end a unit keeps its last estimate, so the last row has the whole sum of each.
        """
        run = self._prepare_run(Data.read(y, inputs))
        if len(run.series) == 1 or _is_degenerate(run.signature):  # The kernel makes no check.
            return self._advance(run, None, seed)[1]
        with model_context(run.signature.dtype, run.signature.device):
            paris, fallback_reason = choose_smoothing_pass(run.task(None), self._cpu_paris)
        if paris is None:
            estimates = self._advance(run, None, seed)[1]
        else:
            start = run.position(None, seed)
            task = run.task(history_only)
            backend, fallback_reason = run.choose_backend(
                task, run.config.compile, run.config.warned
            )
            _, record = run.advance(task, paris.wrap(backend), run.series, start, None)
            estimates = record["mean"]
        warn_eager_fallback(run.config.warned, fallback_reason)
        return estimates

    def _cpu_paris(self, task: Task) -> "CpuParis":
        from ..backends.cpu.paris import AdditiveTerm, CpuParis  # It imports Numba.

        term = partial(self._summand, task.model.signature)
        return CpuParis(task, AdditiveTerm(term, self.num_draws))

    def _summand(
        self, signature: ModelSignature, x_prev: State | None, x: State, y: Tensor, step: Step
    ) -> State:
        """Return the term, with 0 for the units that are idle."""
        term = self.term(x_prev, x, y, step)
        if (idle := idle_units(step)) is None:
            return term
        is_active = ~idle.expand(signature.leading_shape(x))
        return tree_where(is_active, term, tree_map(torch.zeros_like, term))

    def _check_run(self, run: Run) -> None:
        rely_on(_ADDITIVE_NEEDS, run.signature)

    def _update(
        self,
        memory: _ParisMemory | None,
        check: _Check,
        model: BoundModel,
        generation: Generation,
        y: Observation,
        step: Step,
    ) -> tuple[_ParisMemory, _Check, State]:
        x, log_weights, ancestors = generation
        observed = y.with_nans()
        if memory is None:
            sums = self.term(None, x, observed, step)
            check = AncestryCheck.start(x, log_weights) if _is_degenerate(model.signature) else None
        else:
            before, weights_before, sums_before = memory

            def extended(indices: Tensor) -> State:
                x_prev = gather_particles(before, indices)
                term = self._summand(model.signature, x_prev, x, observed, step)
                return tree_map(torch.add, gather_particles(sums_before, indices), term)

            chain = [ancestors]
            if not only_lineages(model.signature):
                transition = partial(StepDensity, model, step=step)
                chain = metropolis_ancestors(
                    transition, before, weights_before, x, ancestors, self.num_draws - 1
                )
            sums = tree_map(lambda *draws: sum(draws) / len(draws), *map(extended, chain))
            if isinstance(check, AncestryCheck):
                check = check.advance(x, log_weights, chain)
        return (x, log_weights, sums), check, sums


class FixedLagSmoother(_OnlineSmoother[list[State]]):
    """Estimates the mean of x_{t - lag} given y_0, ..., y_t, from the particles' ancestors.

    It needs no transition density. Until `lag` steps have passed, the estimate is of x_0.

    Args:
        pf: The filter.
        lag: How many observations to look back. Memory is N times this.
        function: Estimate the mean of this function of the state, rather than of the state.

    Reference:
        Kitagawa and Sato (2001), Monte Carlo smoothing and self-organising state-space model.
    """

    def __init__(
        self, pf: FilterLike, lag: int, *, function: Callable[[UserState], UserState] | None = None
    ) -> None:
        super().__init__(pf)
        self.lag, self.function = check_count("lag", lag, least=0), function or _identity

    def run(self, y: Observations, *, inputs: Inputs = None, seed: int | None = None) -> UserState:
        """Return the estimates. Row t is for x_t, given y up to step t + lag or to its end."""
        run = self._prepare_run(Data.read(y, inputs))
        state, estimates = self._advance(run, None, seed)
        log_weights, periods = state.filtered.log_weights, self._periods(state.filtered.periods)
        window = cast(list[State], state._memory)
        tail = tree_stack(
            [WeightedSample(values, log_weights, periods=periods).mean for values in window]
        )
        means = tree_map(lambda a, b: torch.cat([a[self.lag : -1], b]), estimates, tail)
        return blank_past_the_end({"mean": means}, run.series.ended())["mean"]

    def _periods(self, state_periods: State | None) -> State | None:
        return state_periods if self.function is _identity else None

    def _check_run(self, run: Run) -> None:
        rely_on(_FIXED_LAG_NEEDS, run.signature)
        steps = min(self.lag, run.series.data.steps[-1] + 1)
        run.require_memory(2 * steps, "a window of this lag", "Use a shorter lag.")

    def _update(
        self,
        memory: list[State] | None,
        check: _Check,
        model: BoundModel,
        generation: Generation,
        y: Observation,
        step: Step,
    ) -> tuple[list[State], _Check, State]:
        x, log_weights, ancestors = generation
        if y.missingness is Missingness.BETWEEN:  # A sub-step only passes the lineages on.
            if isinstance(check, LagCheck):
                check = check._replace(origins=check.origins.gather(0, ancestors))
            return [gather_particles(values, ancestors) for values in memory or ()], check, x
        if isinstance(check, LagCheck):
            check = check.advance(*generation, self.lag)
        elif self.lag:
            check = LagCheck.start(x, log_weights)
        kept = memory[-self.lag :] if memory and self.lag else []
        window = [*(gather_particles(values, ancestors) for values in kept), self.function(x)]
        return window, check, window[0]


def _is_degenerate(signature: ModelSignature) -> bool:
    return not properties_of(signature).holds(Property.NONDEGENERATE_TRANSITION)


def _identity(x: State) -> State:
    return x


def _mean(values: State, weights: Tensor, periods: State | None) -> State:
    if periods is None:
        return moments.expectation(_identity, values, weights)
    return circular.map_with_periods(
        lambda x, period: circular.mean(x, weights, period), values, periods
    )
