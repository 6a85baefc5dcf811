"""The gradient of the variational bound for a proposal that has no `rsample`.

The bound is E[log Z], where Z is the likelihood estimate. A draw that cannot be reparameterised
adds its score, times all that log Z gains from the draw's step on (Williams, 1992).
"""

import torch
from torch import Tensor

from ..core.summaries import ess_only
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..tensors.func_transforms import outside_transforms
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings


def bound_with_proposal_scores(run: Run, seed: int | None) -> Tensor:
    """Run the filter eagerly, and return log Z with the score terms of the proposal's draws.

    The baseline is the gain of a second, independent run, so it adds no bias.
    """
    with outside_transforms():
        seed = resolve_seed(seed)
    scores: list[tuple[int, Tensor]] = []
    run.model.proposal_scores = scores
    state, reports = run.finish(seed, ess_only)
    total = state.log_likelihood
    if not scores:
        return total
    with outside_transforms(), capture_warnings(DegeneracyWarning, UserWarning):
        baseline = run.finish(~seed, ess_only)[1]["increment"]
    excess = (reports["increment"].detach() - baseline).nan_to_num(0.0, 0.0, 0.0)
    later_excess = excess.flip(0).cumsum(0).flip(0)
    terms = [later_excess[int(t)] * score.reshape(-1, *total.shape).sum(0) for t, score in scores]
    return total + torch.stack(terms).sum(0).where(total.isfinite(), 0.0)
