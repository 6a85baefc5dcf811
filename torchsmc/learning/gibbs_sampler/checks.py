"""Checks of particle Gibbs: that a path's density has no noise, and that the chains move."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from ...engine.run import Run
from ...errors import ModelError
from ...gradients.complete_data import METHODS, complete_data_terms
from ...model.adapter import BoundModel
from ...model.analysis.later_steps import why_ever_degenerate
from ...model.properties import Needs, Property
from ...tensors.context import model_context
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.rng_streams import preserve_rng_state, rng_state_bytes
from ...tensors.warn import warn
from ..problem import Problem
from ..results import Chains

_DRAWS_NOTHING = {
    "initial": Property.INITIAL_DRAWS_NOTHING,
    "transition": Property.TRANSITION_DRAWS_NOTHING,
    "likelihood": Property.LIKELIHOOD_DRAWS_NOTHING,
}
_NUM_REPEATS = 32  # So that a discrete draw is unlikely to come out the same every time.
_MIN_DRAWS = 20  # Fewer may stand still by chance.
_STUCK_RATE = 0.01  # A state that changes in no more than this share of the draws is stuck.
_STUCK_SHARE = 0.1  # The share of the steps that may be stuck, as at outliers.
_ROUNDING_ULPS = 64


def before_any_path(needs: Needs) -> Needs:
    """Return `needs` without the two properties that are left for `require_no_noise` to decide."""
    later = (Property.INITIAL_DRAWS_NOTHING, Property.LIKELIHOOD_DRAWS_NOTHING)
    return replace(needs, requires=tuple(x for x in needs.requires if x not in later))


def require_no_noise(
    needs: Needs, run: Run, path: State, methods: Collection[str] = METHODS
) -> None:
    """Raise if the density of a path, `(T, *batch, *event)`, under one of `methods` is random.

    The path does not hold such draws, so each side of a ratio would make its own. Whether a draw
    matters can depend on the step and on what is missing, so the whole path is evaluated.
    """
    device = run.signature.device

    def log_densities(num_repeats: int) -> dict[str, Tensor]:
        paths = tree_map(lambda x: torch.stack([x] * num_repeats, 1), path)
        terms = complete_data_terms(run, paths, methods)
        return {method: part.log_density.nan_to_num() for method, part in terms.items()}

    with model_context(run.signature.dtype, device), preserve_rng_state(device):
        before = rng_state_bytes(device)
        log_densities(1)
        if rng_state_bytes(device) == before:
            return
        first, second = log_densities(_NUM_REPEATS), log_densities(_NUM_REPEATS)
    for method in first:
        if not first[method].equal(second[method]):
            reason = (
                f"the density that {method} gives a path is random: it depends on a draw that is "
                "not a part of the state, such as a latent site, or a missing site that an "
                "observed one follows from. Make that draw a part of the state"
            )
            raise ModelError(needs.explain(_DRAWS_NOTHING[method], reason))


def warn_if_stuck(chains: Chains, problem: Problem) -> None:
    """Warn, with the cause, if a parameter or much of the path never moves."""
    num_draws, length = leaves(chains.states)[0].shape[1:3]
    if num_draws < _MIN_DRAWS:
        return
    if names := [name for name, draws in chains.samples.items() if _never_moves(draws)]:
        warn(
            f"particle Gibbs never moved {', '.join(names)}, so these draws are not from the "
            "posterior. The path fixes a parameter that sets a point mass of a mixture, or the "
            "end of a support, and the others move only with that one. Use pmmh."
        )
    num_stuck = int(_stuck_steps(chains.states, len(problem.signature.batch)).sum(0).max())
    if num_stuck > max(_STUCK_SHARE * length, 1):
        path = tree_map(lambda x: x[0, -1].unsqueeze(1), chains.states)
        model = BoundModel(problem.example.model, problem.signature)
        # The recorded path has no sub-steps, so the state of the coming observation stands in.
        data = problem.data.expanded()
        path = tree_map(lambda x: x[list(data.steps)], path)
        reason = why_ever_degenerate(model, data, path)
        cause = "Few particles have weight, or the noise of transition is small beside their spread"
        if reason is not None:
            cause = f"Ancestor sampling cannot leave the old path, because {reason}"
        warn(
            f"particle Gibbs hardly ever moved the path at {num_stuck} of {length} steps, so each "
            f"chain's draws depend on its first path. {cause}. Use more particles, or pmmh."
        )


def _never_moves(draws: Tensor) -> bool:
    """Return whether some chain of `(chains, draws, *shape)` moves by rounding errors at most."""
    rounding = _ROUNDING_ULPS * torch.finfo(draws.dtype).eps * draws[:, 1:].abs()
    return bool((draws.diff(dim=1).abs() <= rounding).flatten(1).all(1).any())


def _stuck_steps(states: State, batch_dims: int) -> Tensor:
    """Return a mask `(T, *batch)` of the states that hardly change, though they are uncertain.

    The states are `(chains, draws, T, *batch, *event)`. A known or a well observed discrete state
    does not change either, but all chains agree on it. A lone chain is judged by whether its
    states are whole numbers.
    """

    def anywhere(masks: State) -> Tensor:
        flat = [mask[..., None].flatten(3 + batch_dims).any(-1) for mask in leaves(masks)]
        return torch.stack(flat).any(0).float().mean((0, 1))

    def is_uncertain(x: Tensor) -> Tensor:
        last = x[:, -1:]
        return last != last.roll(1, 0) if len(x) > 1 else last != last.long()

    rate = anywhere(tree_map(lambda x: x[:, 1:] != x[:, :-1], states))
    return (rate <= _STUCK_RATE) & (anywhere(tree_map(is_uncertain, states)) > 0.25)
