"""The rejection (or "alive") particle filter."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..core.config import filter_needs
from ..core.move import FilterMove, count_seen
from ..core.recipe import Recipe
from ..data.series import Observation, Step
from ..model.base import StateSpaceModel
from ..model.properties import declare
from ..moved import old_names
from ..resampling.base import Generation, Move, ResamplingPolicy
from ..resampling.selector import Selector
from ..tensors.checks import check_count
from ..tensors.particles import tree_where
from ..tensors.pytree import State, tree_map
from ..tensors.shapes import pad_right
from ..tensors.weights import NEG_INF, draw_indices, gradient_only
from .bootstrap import BootstrapFilter

_MAX_ROUND_NUMEL = 2**20  # The most values that one round of attempts draws.

declare(filter_needs("RejectionFilter"))


class RejectionFilter(BootstrapFilter):
    """Moves random ancestors until N are accepted, each with probability likelihood / bound.

    The particles are independent and equally weighted. The filter waits for N + 1 acceptances and
    drops the last, which makes the likelihood estimate unbiased. The length of a step depends on
    the data, so the filter reads the device at every round of draws, and is not compiled.

    Args:
        model: The model.
        num_particles: N.
        log_bound: An upper bound on the log-likelihood of any state: a number, a tensor of shape
            `batch`, or a function of `(y, step)` that returns one. Missing parts of `y` are NaN.
        max_attempts: Give up when a step has needed this many draws for each particle. In a batch,
            only that series ends, with a log-likelihood of -inf and a warning.

    Raises:
        ValueError: While running, if a likelihood exceeds the bound, or an unbatched filter gives
            up.

    Reference:
        Del Moral, Jasra, Lee, Yau and Zhang (2015), The alive particle filter and its use in
        particle Markov chain Monte Carlo.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        log_bound: float | Tensor | Callable[[Tensor, Step], float | Tensor],
        *,
        max_attempts: int = 10_000,
    ) -> None:
        super().__init__(model, num_particles, resampler="multinomial", ess_threshold=1.0)
        self.log_bound, self.max_attempts = log_bound, check_count("max_attempts", max_attempts)

    def recipe(self) -> Recipe:
        return replace(super().recipe(), resampler=_RejectionSelector(self))


class _RejectionSelector(Selector):
    """Draws each generation by rejection sampling, in rounds of many attempts."""

    decides_on_weights = False

    def __init__(self, pf: RejectionFilter) -> None:
        super().__init__(pf.resampler)
        self.log_bound, self.max_attempts = pf.log_bound, pf.max_attempts

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        assert isinstance(move, FilterMove)
        size, batch = len(log_weights), log_weights.shape[1:]
        t = move.step_data.step.t
        bound = self._bound(move, move.step_data.y)
        found = torch.zeros(batch, dtype=torch.int64)
        attempts = torch.zeros_like(found)
        drawn = 0
        kept = None
        waiting = log_weights.amax(0) > NEG_INF  # A batch element that gave up earlier is skipped.
        while kept is None or (waiting & (found <= size)).any():
            fewest = int(found.where(waiting, size).min())
            if drawn >= self.max_attempts * size:
                if batch.numel() > 1:
                    break
                raise ValueError(
                    f"the acceptance rate at step {t} is hopeless: {fewest} of {drawn:,} draws "
                    "passed. Tighten log_bound, raise max_attempts, or use another filter."
                )
            # Enough attempts to finish at the acceptance rate so far, and a fifth more.
            wanted = math.ceil(1.2 * (size + 1 - fewest) * (drawn + 2) / (fewest + 1))
            rows = max(1, min(wanted, _MAX_ROUND_NUMEL // (batch.numel() * move.width)))
            ancestors = draw_indices(log_weights, rows)
            particles, log_ratios = move(ancestors)
            excess = (log_ratios - bound).detach().where(waiting, NEG_INF)
            if not excess.amax() <= 1e-4:
                raise ValueError(
                    f"log_bound is not a bound: at step {t} a log-likelihood exceeds it by "
                    f"{float(excess.amax()):.3g}"
                )
            accepted = torch.rand(excess.shape).log() < excess
            counts = found + accepted.cumsum(0)
            attempts += (counts <= size).sum(0)
            score = gradient_only(log_ratios + log_weights.gather(0, ancestors))
            new = {"particles": particles, "ancestors": ancestors, "score": score}
            slots = (counts - 1).where(accepted, size).clamp(max=size)
            kept = _write_to_slots(kept, new, slots, size)
            found = counts[-1]
            drawn += rows
        kept = tree_map(lambda x: x[:size], kept)
        # The likelihood estimate is bound * N / attempts, counted before acceptance N + 1.
        new_weights = kept["score"] + bound - attempts.to(log_weights.dtype).log()
        complete = (waiting & (found > size)).expand(size, *batch)
        # A batch element that gave up continues with weight zero, on a state that the model drew.
        spare = tree_map(lambda x: x[:1], particles)
        particles = tree_where(complete, kept["particles"], spare)
        return particles, new_weights.where(complete, NEG_INF), kept["ancestors"]

    start = advance

    def _bound(self, move: FilterMove, y: Observation) -> Tensor:
        """Return this step's log bound, which is 0 where nothing is observed."""
        given = self.log_bound
        if callable(given):
            given = given(y.with_nans(), move.step_data.step)
        bound = torch.as_tensor(given, dtype=torch.get_default_dtype()).detach()
        if y.seen is not None:
            bound = bound.where(count_seen(move.context.model, y) > 0, 0.0)
        if not bound.isfinite().all():
            raise ValueError(
                f"log_bound must be finite, but is {bound} at step {move.step_data.step.t}"
            )
        return bound


def _write_to_slots(
    kept: dict[str, State] | None, new: dict[str, State], slots: Tensor, size: int
) -> dict[str, State]:
    """Write each new draw to its slot in `kept`. Slot `size` takes the draws to discard."""
    kept = kept or tree_map(lambda x: x.new_zeros(size + 1, *x.shape[1:]), new)
    return tree_map(
        lambda old, x: old.scatter(0, pad_right(slots, x.dim()).expand_as(x), x), kept, new
    )


__getattr__ = old_names(__name__)
