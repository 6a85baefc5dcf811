"""The smoothed gradient, by Fisher's identity.

The score is the expected gradient of log p(x, y) under the smoothing distribution p(x | y). It is
estimated by a mean over backward-sampled paths.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..distributions.safe_grad import nan_safe_gradients
from ..engine.run import Run
from ..errors import ModelError
from ..model.properties import Findings, Property
from ..smoothing.history import History
from ..smoothing.paths import draw_paths_and_indices
from ..tensors.context import model_context
from ..tensors.func_transforms import has_nonzero, outside_transforms
from ..tensors.particles import tree_where
from ..tensors.pytree import tree_map
from ..tensors.rng_streams import preserve_rng_state, rng_state_bytes
from ..tensors.torch_compat import has_values
from ..tensors.warn import capture_warnings
from ..tensors.weights import gradient_only
from .autograd_graph import depends_on_parameters
from .complete_data import CompleteDataTerms, complete_data_terms

MIN_PATHS = 16
_DEFAULT_PATHS = 100
_CHEAP_PATH_STEPS = 2**15  # Paths times steps. This many cost less than setting up the sampler.
_PARTICLES_PER_PATH = 4


class SmoothedPaths(NamedTuple):
    """M paths through a filter's history, and their density as a function of the parameters.

    Attributes:
        history: The run from which the paths were drawn.
        indices: The particle index of each path at each step, `(T, M, *batch)`.
        log_joint: log p(x, y) of each path, `(M, *batch)`. It is 0 for a batch element whose
            weights are all zero.
    """

    history: History
    indices: Tensor
    log_joint: Tensor

    def estimate(self) -> Tensor:
        """Return the log-likelihood, with Fisher's identity's gradient and Louis's Hessian."""
        zeros = gradient_only(self.log_joint)
        total = zeros.logsumexp(0) - math.log(len(zeros))
        return self.history.state.log_likelihood.detach() + (total - total.detach())


def num_paths(num_particles: int, steps: int) -> int:
    """Return how many paths to draw at first. More than one per particle gain little."""
    wanted = max(_DEFAULT_PATHS, _CHEAP_PATH_STEPS // steps, num_particles // _PARTICLES_PER_PATH)
    return max(MIN_PATHS, min(num_particles, wanted))


def draw_smoothed_paths(run: Run, history: History, size: int) -> SmoothedPaths | Findings:
    """Draw `size` paths and evaluate their density, or return why Fisher's identity fails."""
    try:
        with capture_warnings(UserWarning), outside_transforms():
            paths, indices = draw_paths_and_indices(history, size, "mcmc")
            some_failed = has_values(indices) and not history.has_weight.all()
            if some_failed:  # Their paths are NaN. Substitute a particle, which is a valid state.
                substitute = tree_map(lambda x: x[:, :1], history.particles)
                paths = tree_where(history.has_weight[None, None], paths, substitute)
        device = run.signature.device
        with (
            model_context(run.signature.dtype, device),
            preserve_rng_state(device),
            nan_safe_gradients(some_failed),
        ):
            before = rng_state_bytes(device)
            terms = complete_data_terms(run, paths)
            has_drawn = rng_state_bytes(device) != before
    except (ModelError, NotImplementedError) as error:  # The filter may not have needed log_prob.
        return {Property.TRANSITION_DENSITY: f"that of the paths cannot be evaluated ({error!r})"}
    if has_drawn:
        return {Property.TRANSITION_DRAWS_NOTHING: "the model draws random numbers of its own"}

    first, *others = (part.log_density for part in terms.values())
    log_joint = sum(others, first).where(history.has_weight, 0.0)
    if has_values(log_joint) and has_nonzero(~log_joint.detach().amax(0).isfinite()):
        return {Property.TRANSITION_DENSITY: "that of the paths is not finite"}
    return _findings_in_terms(terms) or SmoothedPaths(history, indices, log_joint)


def _findings_in_terms(terms: dict[str, CompleteDataTerms]) -> Findings:
    """Return why the gradient of log p(x, y) is not the score. The result is empty if it is.

    Fisher's identity exchanges a derivative with an integral over the states. That is invalid if a
    support or a point mass depends on the parameters.
    """
    for method, term in terms.items():
        if any(map(depends_on_parameters, term.support_bounds)):
            return {Property.FIXED_SUPPORTS: f"the support of {method} moves, or is not declared"}
        if any(mass.depends_on_parameters() for mass in term.point_masses):
            reason = f"{method} has a point mass, such as a known value, that moves"
            return {Property.FIXED_SUPPORTS: reason}
    return {}
