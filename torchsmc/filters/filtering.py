"""Filters a whole series, and collects the estimates of every step."""

from dataclasses import replace

import torch

from ..core.summaries import Summaries
from ..data.signature import OBSERVATION_METHODS, PROPAGATION_METHODS
from ..engine.run import Run, bind_model
from ..gradients.estimators import warn_of_lost_gradients
from ..gradients.truncation import watch_for_backward
from ..results.result import FilterResult


def filter_series(
    run: Run, seed: int | None, summaries: Summaries, progress: bool | None
) -> FilterResult:
    """Implement `run`, of a filter or a prepared one. The result has a graph if autograd is on."""
    if summaries.history:
        advice = "Leave history off, and ask for quantiles= or expectations= instead."
        run.require_memory(run.series.given.length, "the history of this run", advice)
    summaries.prepare(run.signature)
    if torch.is_grad_enabled() and run.without_padding() is not run:
        # The predictions through trailing NaN are wanted, but they may overflow.
        guarded = replace(run.signature, selecting=PROPAGATION_METHODS | OBSERVATION_METHODS)
        run = replace(
            run, model=bind_model(run.config.model, guarded, run.model.columns, run.strict)
        )
    warn_of_lost_gradients(run)
    last, record = run.finish(seed, summaries, compile=run.config.compile, progress=progress)
    if torch.is_grad_enabled():
        watch_for_backward(last, record)
    if run.signature.blocks is not None:  # Each block of a particle has an ancestor of its own.
        record.pop("ancestors", None)
    return FilterResult(
        state=last,
        log_likelihood_increments=record.pop("increment"),
        index=run.series.given.labels,
        quantile_levels=summaries.levels,
        **record,
    )
