"""Fisher's identity: the score is the mean score of the complete data over smoothed paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.safe_grad import nan_safe_gradients
from ..engine.run import Run
from ..errors import ModelError
from ..smoothing.history import DRAWS_INSIDE, History
from ..smoothing.paths import draw_lines
from ..tensors.checks import capture_warnings
from ..tensors.context import model_context
from ..tensors.func_transforms import has_nonzero, outside_transforms
from ..tensors.pytree import State, tree_map, tree_where
from ..tensors.rng_streams import preserve_rng_state, rng_state_bytes
from ..tensors.torch_compat import has_values
from ..tensors.weights import gradient_only
from .applicability import obstacle_in_terms
from .complete_data import Terms, complete_data

FEWEST_PATHS = 16
_USUAL_PATHS = 100
_CHEAP_STEPS = 2**15  # So many steps of paths cost less than preparing to draw them.
_PARTICLES_A_PATH = 4


class Smoothed(NamedTuple):
    """Paths through a filter's history, and their density as a function of the parameters.

    Attributes:
        paths: `(T, M, *batch, *event)`.
        chosen: Which particle each is at each step, `(T, M, *batch)`.
        terms: By method, the parts of `log_joint`.
        log_joint: log p(x, y) of each path, `(M, *batch)`. It is 0 in a member that is dead.
    """

    history: History
    paths: State
    chosen: Tensor
    terms: dict[str, Terms]
    log_joint: Tensor

    def surrogate(self) -> Tensor:
        """0, with Fisher's identity as its gradient and Louis's as its Hessian."""
        nothing = gradient_only(self.log_joint)
        total = nothing.logsumexp(0) - math.log(len(nothing))
        return total - total.detach()


def num_paths(num_particles: int, steps: int) -> int:
    """How many paths to try first. Beyond one for each particle, more gain little."""
    wanted = max(_USUAL_PATHS, _CHEAP_STEPS // steps, num_particles // _PARTICLES_A_PATH)
    return max(FEWEST_PATHS, min(num_particles, wanted))


def smoothed(run: Run, history: History, size: int) -> Smoothed | str:
    """That many paths and their density, or else why Fisher's identity does not hold."""
    try:
        with capture_warnings(UserWarning) as heard, outside_transforms():
            paths, chosen = draw_lines(history, size, "mcmc")
            some_dead = has_values(chosen) and not history.alive.all()
            if some_dead:  # Any particle of theirs is a state that the model takes.
                spare = tree_map(lambda x: x[:, :1], history.particles)
                paths = tree_where(history.alive[None, None], paths, spare)
        device = run.signature.device
        with (
            model_context(run.signature.dtype, device),
            preserve_rng_state(device),
            nan_safe_gradients(some_dead),
        ):
            before = _position(device)
            terms = complete_data(run, paths)
            has_drawn = _position(device) != before
    except (ModelError, NotImplementedError) as error:  # The filter may only have drawn from it.
        return f"the density of the paths cannot be evaluated ({error!r})"
    if has_drawn or any(DRAWS_INSIDE in message for message in heard):
        return "the model draws random numbers of its own"

    first, *others = (part.log_density for part in terms.values())
    log_joint = sum(others, first).where(history.alive, 0.0)
    if has_values(log_joint) and has_nonzero(~log_joint.detach().amax(0).isfinite()):
        return "the density of the paths is not finite"
    return obstacle_in_terms(terms) or Smoothed(history, paths, chosen, terms, log_joint)


def _position(device: torch.device) -> object:
    with outside_transforms():
        return rng_state_bytes(device)
