"""Whole paths of the state, drawn backwards through a filter's history."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.config import FilterLike
from ..data.series import Data
from ..data.signature import ModelSignature
from ..engine.run import Run
from ..errors import ModelError
from ..model.components import no_density_error
from ..model.method_output import MethodOutput
from ..results.frames import as_frame
from ..results.sample import WeightedSample, quantiles_by_step, sample_by_step
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_choice, check_count, check_memory
from ..tensors.pytree import (
    State,
    gather_particles,
    leaves,
    nan_where_weights_vanish,
    tree_map,
    tree_stack,
)
from ..tensors.weights import NEG_INF, clamp_neg_inf, draw_index, draw_indices
from .history import DRAWS_INSIDE, History

if TYPE_CHECKING:
    from pandas import DataFrame

_METROPOLIS_STEPS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothingResult:
    """Equally weighted draws from p(x_0, ..., x_{T-1} | y).

    Attributes:
        paths: `(T, num_paths, *batch, *event)`.
        mean: Their mean, `(T, *batch, *event)`.
        variance: Their variance, `(T, *batch, *event)`.
        log_likelihood: The estimate of the filter beneath, of shape `batch`.
        index: The row labels of `y` if it has any, else the step numbers.
        periods: Those of the state's periodic coordinates.
    """

    paths: State
    mean: State
    variance: State
    log_likelihood: Tensor
    index: Iterable[object]
    periods: Tensor | dict[str, Tensor] | None = None

    def quantile(self, q: float | Sequence[float] | Tensor) -> State:
        """The quantiles of each step: `(T, Q, *batch, *event)`, or with no Q for one level."""
        sample = _sample(self.paths, self.log_likelihood, leaves(self.mean)[0].dtype, self.periods)
        return quantiles_by_step(sample, q)

    def to_frame(self) -> "DataFrame":
        """The mean and variance as a pandas frame, labelled as `y` was."""
        return as_frame({"mean": self.mean, "variance": self.variance}, self.index)

    def __repr__(self) -> str:
        return f"SmoothingResult(paths={tree_map(lambda x: tuple(x.shape), self.paths)})"


@torch.no_grad()
def smooth(
    pf: FilterLike, y: Observations, num_paths: int, method: str, inputs: Inputs, seed: int | None
) -> SmoothingResult:
    """See `ParticleFilter.smooth`."""
    check_choice("method", method, _STEPS_BACK)
    size, data = check_count("num_paths", num_paths), Data.read(y, inputs)
    run = Run.of(pf, data)
    if method != "genealogy":
        require_density(run.signature, f"method={method!r} (unlike 'genealogy')")
    needed = 2 * data.length * run.signature.bytes_for(size)
    check_memory(needed, run.series.y, "this number of paths", "Ask for fewer.")
    history = History(run, seed)
    paths = draw_paths(history, size, method)
    total, periods = history.state.log_likelihood, run.signature.periods
    real = tree_map(lambda x: x.to(run.signature.dtype), paths)
    real = nan_where_weights_vanish(real, history.alive[None, None])
    mean, variance = tree_map(lambda x: x.mean(1), real), tree_map(lambda x: x.var(1, False), real)
    if periods is not None:
        sample = _sample(paths, total, run.signature.dtype, periods)
        mean, variance = sample.mean, sample.variance
    return SmoothingResult(
        paths=paths,
        mean=mean,
        variance=variance,
        log_likelihood=total,
        index=data.labels,
        periods=periods,
    )


def _sample(
    paths: State, total: Tensor, dtype: torch.dtype, periods: Tensor | dict[str, Tensor] | None
) -> WeightedSample:
    log_weights = torch.where(total > NEG_INF, 0.0, NEG_INF).to(dtype)
    return sample_by_step(
        paths, log_weights.expand(*leaves(paths)[0].shape[:2], *total.shape), periods
    )


def draw_paths(history: History, size: int, method: str) -> State:
    """`size` paths, `(T, size, *batch, *event)`."""
    return draw_lines(history, size, method)[0]


@torch.no_grad()
def draw_lines(history: History, size: int, method: str) -> tuple[State, Tensor]:
    """The same, and which particle each path is at each step, `(T, size, *batch)`."""
    with history.backwards(method) as native:
        if native is None:
            paths, chosen = _draw_eagerly(history, size, method)
        else:
            last = draw_indices(history.state.log_weights, size)
            paths, chosen = native.paths(
                history.ring(native), last, _METROPOLIS_STEPS, history.alive
            )
    return nan_where_weights_vanish(paths, history.alive[None, None]), chosen


def _draw_eagerly(history: History, size: int, method: str) -> tuple[State, Tensor]:
    last = history.data.length - 1
    chosen = [draw_indices(history.log_weights[last], size)]
    path = [gather_particles(history.at(last), chosen[-1])]
    for t in reversed(range(last)):
        chosen.append(_STEPS_BACK[method](history, t, path[-1], chosen[-1]))
        path.append(gather_particles(history.at(t), chosen[-1]))
    return tree_stack(path[::-1]), torch.stack(chosen[::-1])


def require_density(signature: ModelSignature, needed_by: str) -> None:
    """Refuse a model whose transition density cannot be evaluated."""
    signature.require_smoothable()
    if "transition" in signature.simulators:
        raise no_density_error("transition", needed_by)
    if "transition" in signature.random:
        raise ModelError(f"{needed_by} {DRAWS_INSIDE}")


def metropolis_ancestors(
    transition: Callable[[State], MethodOutput],
    x: State,
    log_weights: Tensor,
    following: State,
    start: Tensor,
    steps: int,
) -> list[Tensor]:
    """A chain whose law is w[n] f(following | x[n]), from `start`, with proposals drawn from w.

    The recorded ancestor already has that law, so no step is wasted (Bunch and Godsill, 2013).
    """

    def reach(indices: Tensor) -> Tensor:
        distribution = transition(gather_particles(x, indices))
        return distribution.log_density(following).expand(indices.shape)

    chain, current = [start], reach(start)
    for _ in range(steps):
        proposal = draw_indices(log_weights, len(start))
        proposed = reach(proposal)
        accepted = torch.rand(start.shape).log() < proposed - current
        chain.append(proposal.where(accepted, chain[-1]))
        current = proposed.where(accepted, current)
    return chain


def _genealogy(history: History, t: int, following: State, chosen: Tensor) -> Tensor:
    return history.ancestors[t + 1].gather(0, chosen)


def _backward(history: History, t: int, following: State, chosen: Tensor) -> Tensor:
    """Godsill, Doucet and West (2004): draw n in proportion to w[n] f(following | x[n])."""
    blocks = history.backward_weights(t, following, len(chosen))
    return torch.cat(
        [draw_index((table - clamp_neg_inf(table.amax(0))).exp_()) for _, table in blocks]
    )


def _mcmc(history: History, t: int, following: State, chosen: Tensor) -> Tensor:
    return metropolis_ancestors(
        lambda x: history.transition(x, t + 1),
        history.at(t),
        history.log_weights[t],
        following,
        _genealogy(history, t, following, chosen),
        _METROPOLIS_STEPS,
    )[-1]


_STEPS_BACK = {"backward": _backward, "mcmc": _mcmc, "genealogy": _genealogy}
