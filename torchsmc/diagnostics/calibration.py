"""A check of model fit: the probability integral transform (PIT) of the observations."""

from operator import itemgetter

import torch

from ..core.config import FilterLike
from ..core.summaries import history_only
from ..data.named_observations import split_observation
from ..data.series import Data
from ..engine.run import Run
from ..results.state import stream_of
from ..tensors.arrays import Inputs, Observations
from ..tensors.context import model_context
from ..tensors.pytree import UserState, tree_map
from ..tensors.rng_streams import use_stream
from ..tensors.shapes import pad_right


@torch.no_grad()
def predictive_quantiles(
    pf: FilterLike, y: Observations, *, inputs: Inputs = None, seed: int | None = None
) -> UserState:
    """Return the one-step-ahead probability integral transform (PIT) of each value in `y`.

    That is the predictive probability of a lower value, given the earlier steps. Under the right
    model these probabilities are uniform, and independent from step to step.

    Each is the weighted rank of the observation among simulated ones, with ties broken at random.
    So the result holds for counts too, and the model needs no density beyond those that the filter
    uses.

    Returns:
        `(T, *batch, *obs_event)`, or a dict of such tensors for named observations. A value is NaN
        where `y` is missing, or where all the filter's weights are zero.

    Reference:
        Dunn and Smyth (1996), Randomized quantile residuals.
    """
    run = Run.of(pf, Data.read(y, inputs))
    run.require_memory(run.series.given.length, "the history of this run", "Use fewer particles.")
    state, history = run.finish(seed, history_only, compile=run.config.compile)
    model, signature, levels = run.model, run.signature, []
    x, log_weights = None, torch.zeros_like(state.log_weights)
    model.check_values = {}
    shape = log_weights.shape
    with (
        model_context(signature.dtype, signature.device),
        use_stream(stream_of(state), signature.device),
    ):
        for row in range(run.series.given.length):
            for substep in run.series.data.rows_of(row):
                observed, step = run.series[substep]
                x = model.propagate(x, step, shape, run.config.model_state(signature.state))
            draws = model.distribution("likelihood", x, step).draw_observation(shape)
            weights = pad_right(log_weights.softmax(0), draws.dim())
            # The observation counts as one more draw, with a typical weight.
            own_weight = weights.square().sum(0)
            below = (weights * (draws < observed.value)).sum(0)
            equal = (weights * (draws == observed.value)).sum(0)
            level = (below + torch.rand_like(below) * (equal + own_weight)) / (1 + own_weight)
            levels.append(level if observed.seen is None else level.where(observed.seen, torch.nan))
            x = run.config.model_state(tree_map(itemgetter(row), history["particles"]))
            log_weights = history["log_weights"][row]
    return split_observation(torch.stack(levels), signature, cast=False)
