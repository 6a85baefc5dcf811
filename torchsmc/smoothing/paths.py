"""Draws whole paths from the smoothing distribution, backwards through a filter's history."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.by_observation import blank_past_the_end
from ..engine.run import Run
from ..model.joint_density import StepDensity
from ..model.properties import Needs, Property, declare, rely_on
from ..results.frames import as_frame
from ..results.sample import WeightedSample, quantiles_by_step, sample_by_step
from ..tensors.checks import check_choice, check_count, check_memory
from ..tensors.particles import gather_particles, nan_where_weights_vanish, tree_stack
from ..tensors.pytree import State, UserState, leaves, tree_map
from ..tensors.weights import NEG_INF, clamp_neg_inf, draw_index, draw_indices
from .diversity import check_paths
from .history import BACKWARD_WEIGHTS, History, only_lineages
from .imputation import impute_observations

if TYPE_CHECKING:
    from pandas import DataFrame

_METROPOLIS_STEPS = 2

_USE_GENEALOGY = "smooth(method='genealogy') needs no density."
SMOOTHER_NEEDS = {
    "backward": declare(
        Needs("smooth(method='backward')", BACKWARD_WEIGHTS, instead=_USE_GENEALOGY)
    ),
    "mcmc": declare(Needs("smooth(method='mcmc')", BACKWARD_WEIGHTS, instead=_USE_GENEALOGY)),
    "genealogy": declare(Needs("smooth(method='genealogy')", (Property.LINEAGES,))),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothingResult:
    """Equally weighted draws from p(x_0, ..., x_{T-1} | y).

    Attributes:
        paths: `(T, num_paths, *batch, *event)`.
        mean: Their mean, `(T, *batch, *event)`.
        variance: Their variance, `(T, *batch, *event)`.
        log_likelihood: The estimate of the underlying filter, of shape `batch`.
        index: The row labels of `y` if it has any, else the step numbers.
        periods: The periods of the state's periodic coordinates.
        observations: With `impute=True`, a copy of `y` for each path, whose gaps are filled with
            draws: `(T, num_paths, *batch, *obs_event)`.
    """

    paths: UserState
    mean: UserState
    variance: UserState
    log_likelihood: Tensor
    index: Iterable[object]
    periods: Tensor | dict[str, Tensor] | None = None
    observations: UserState = None

    def quantile(self, q: float | Sequence[float] | Tensor) -> UserState:
        """Return the quantiles of each step, `(T, Q, *batch, *event)`. A scalar `q` has no Q."""
        sample = _as_weighted_sample(
            self.paths, self.log_likelihood, leaves(self.mean)[0].dtype, self.periods
        )
        return quantiles_by_step(sample, q)

    def to_frame(self) -> "DataFrame":
        """Return the mean and variance as a pandas frame, with the row labels of `y`."""
        moments = {"mean": self.mean, "variance": self.variance}
        return as_frame(moments, self.index, self.log_likelihood.dim())

    def __repr__(self) -> str:
        return f"SmoothingResult(paths={tree_map(lambda x: tuple(x.shape), self.paths)})"


def check_smoother(method: str, num_paths: int) -> int:
    """Raise unless these are valid arguments of `smooth`, and return the number of paths."""
    check_choice("method", method, _BACKWARD_STEPS)
    return check_count("num_paths", num_paths)


@torch.no_grad()
def smooth(
    run: Run, size: int, method: str, seed: int | None, impute: bool = False
) -> SmoothingResult:
    """Implement `smooth`, of a filter or a prepared one."""
    data = run.series.data
    rely_on(SMOOTHER_NEEDS[method], run.signature)
    needed = 2 * data.length * run.signature.bytes_for(size)
    check_memory(needed, run.series.y, "this number of paths", "Ask for fewer.")
    history = History(run.without_padding(), seed)
    paths, indices = draw_paths_and_indices(history, size, method)
    check_paths(history, indices, method)
    paths = history.as_results(paths, run.series)
    log_likelihood, periods = history.state.log_likelihood, run.signature.periods
    as_floats = tree_map(lambda x: x.to(run.signature.dtype), paths)
    as_floats = nan_where_weights_vanish(as_floats, history.has_weight[None, None])
    mean = tree_map(lambda x: x.mean(1), as_floats)
    variance = tree_map(lambda x: x.var(1, False), as_floats)
    if periods is not None:
        sample = _as_weighted_sample(paths, log_likelihood, run.signature.dtype, periods)
        mean, variance = sample.mean, sample.variance
    return SmoothingResult(
        paths=paths,
        **blank_past_the_end({"mean": mean, "variance": variance}, run.series.ended()),
        log_likelihood=log_likelihood,
        index=run.series.given.labels,
        periods=periods,
        observations=impute_observations(run, paths, seed) if impute else None,
    )


def _as_weighted_sample(
    paths: State,
    log_likelihood: Tensor,
    dtype: torch.dtype,
    periods: Tensor | dict[str, Tensor] | None,
) -> WeightedSample:
    """Return the paths as a sample with equal weights, or zero where the likelihood is zero."""
    log_weights = torch.where(log_likelihood > NEG_INF, 0.0, NEG_INF).to(dtype)
    return sample_by_step(
        paths, log_weights.expand(*leaves(paths)[0].shape[:2], *log_likelihood.shape), periods
    )


def draw_paths(history: History, size: int, method: str) -> State:
    """Draw `size` paths, `(T, size, *batch, *event)`."""
    return draw_paths_and_indices(history, size, method)[0]


@torch.no_grad()
def draw_paths_and_indices(history: History, size: int, method: str) -> tuple[State, Tensor]:
    """Draw `size` paths. Return them, and their particle indices, `(T, size, *batch)`."""
    method = "genealogy" if only_lineages(history.model.signature) else method
    with history.backward_pass(method) as sampler:
        if sampler is None:
            paths, indices = _draw_eagerly(history, size, method)
        else:
            last = draw_indices(history.state.log_weights, size)
            paths, indices = sampler.paths(
                history.particle_buffer(sampler), last, _METROPOLIS_STEPS, history.has_weight
            )
    return nan_where_weights_vanish(paths, history.has_weight[None, None]), indices


def _draw_eagerly(history: History, size: int, method: str) -> tuple[State, Tensor]:
    last = history.data.length - 1
    indices = [draw_indices(history.log_weights[last], size)]
    path = [gather_particles(history.at(last), indices[-1])]
    for t in reversed(range(last)):
        indices.append(_BACKWARD_STEPS[method](history, t, path[-1], indices[-1]))
        path.append(gather_particles(history.at(t), indices[-1]))
    return tree_stack(path[::-1]), torch.stack(indices[::-1])


def metropolis_ancestors(
    transition: Callable[[State], StepDensity],
    x: State,
    log_weights: Tensor,
    following: State,
    start: Tensor,
    steps: int,
) -> list[Tensor]:
    """Run a Metropolis chain on ancestor indices, and return `start` and the `steps` later states.

    The target is proportional to w[n] f(following | x[n]), and proposals are drawn from w. The
    recorded ancestor already has the target distribution, so a chain that starts there needs no
    burn-in (Bunch and Godsill, 2013).
    """

    def log_density(indices: Tensor) -> Tensor:
        return transition(gather_particles(x, indices)).log_prior(following).expand(indices.shape)

    chain, current = [start], log_density(start)
    for _ in range(steps):
        proposal = draw_indices(log_weights, len(start))
        proposed = log_density(proposal)
        accepted = torch.rand(start.shape).log() < proposed - current
        chain.append(proposal.where(accepted, chain[-1]))
        current = proposed.where(accepted, current)
    return chain


def _genealogy(history: History, t: int, following: State, indices: Tensor) -> Tensor:
    """Step back to the recorded ancestors."""
    return history.ancestors[t + 1].gather(0, indices)


def _backward(history: History, t: int, following: State, indices: Tensor) -> Tensor:
    """Step back by drawing n in proportion to w[n] f(following | x[n]).

    This is backward simulation (Godsill, Doucet and West, 2004).
    """
    chunks = history.backward_weights(t, following, len(indices))
    return torch.cat(
        [draw_index((table - clamp_neg_inf(table.amax(0))).exp_()) for _, table in chunks]
    )


def _mcmc(history: History, t: int, following: State, indices: Tensor) -> Tensor:
    """Step back by a few Metropolis moves from the recorded ancestors."""
    return metropolis_ancestors(
        lambda x: history.transition(x, t + 1),
        history.at(t),
        history.log_weights[t],
        following,
        _genealogy(history, t, following, indices),
        _METROPOLIS_STEPS,
    )[-1]


_BACKWARD_STEPS = {"backward": _backward, "mcmc": _mcmc, "genealogy": _genealogy}
