"""Fills the gaps in y with draws given smoothed paths, which makes them draws given all of y."""

from contextlib import nullcontext
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..data.named_observations import concat_observation, split_observation
from ..data.series import Observation, Step
from ..distributions.families import GAUSSIANS, family_of, is_distribution, unwrap
from ..engine.run import Run
from ..model.adapter import BoundModel
from ..model.observation_distribution import ObservationDistribution
from ..model.simulation import allowing_nan, gaps_without_inputs
from ..tensors.context import model_context
from ..tensors.linalg import keep_seen
from ..tensors.particles import nan_where_weights_vanish, tree_where
from ..tensors.pytree import State, UserState, as_dict, leaves, tree_map
from ..tensors.rng_streams import new_stream
from ..tensors.warn import WarningLog


def impute_observations(run: Run, paths: State, seed: int | None) -> UserState:
    """Return a copy of y for each path, `(T, M, *batch, *obs_event)`, with its gaps filled."""
    signature, series, warned = run.signature, run.series, WarningLog()
    model, ended = BoundModel(run.model.model, signature), series.ended()
    shape = (leaves(paths)[0].shape[1], *signature.batch)
    if ended is not None:  # A path is NaN past its unit's end, and the likelihood needs a state.
        paths = tree_where(ended[:, None], tree_map(lambda x: x[:1], paths), paths)
    rows, unknown = [], gaps_without_inputs(series.given, signature)
    with model_context(signature.dtype, signature.device, new_stream(seed, "impute")):
        for t in range(series.given.length):
            y, step = series[series.data.rows_of(t)[-1]]
            x = tree_map(itemgetter(t), paths)
            with nullcontext() if unknown is None else allowing_nan(model):
                row = y.value if y.seen is None else _filled(model, x, y, step, shape, warned)
            row = row if unknown is None else row.where(~unknown[t], torch.nan)
            rows.append(row.expand(*shape, *signature.observation_shape))
    filled = split_observation(torch.stack(rows), signature, cast=unknown is None)
    return filled if ended is None else nan_where_weights_vanish(filled, ~ended[:, None])


def _filled(
    model: BoundModel,
    x: State,
    y: Observation,
    step: Step,
    shape: tuple[int, ...],
    warned: WarningLog,
) -> Tensor:
    """Draw the missing part of one row, given the states and the rest of the row."""
    assert y.seen is not None
    signature, likelihood = model.signature, model.distribution("likelihood", x, step)
    drawn, whole = likelihood.draw_observation(shape), likelihood.parts
    parts = whole.marginals() if isinstance(whole, ObservationDistribution) else [whole]
    draws, values, masks = (
        as_dict(split_observation(row, signature, cast=False)) for row in (drawn, y.value, y.seen)
    )
    # A likelihood's own draws, such as a random effect, may be shared by the parts of the row.
    is_exact = parts is not None and is_distribution(whole) and "likelihood" not in signature.random
    for name, part in zip(draws, parts or (), strict=False):
        base: Any = unwrap(part).base if is_distribution(part) else None
        if family_of(base) in GAUSSIANS:
            errors = (values[name] - draws[name]).where(masks[name], 0.0)
            covariance = base.covariance_matrix
            solved = torch.linalg.solve(keep_seen(covariance, masks[name]), errors[..., None])
            draws[name] = draws[name] + (covariance @ solved)[..., 0]
        elif base is not None and base.event_shape:
            is_exact = False
    by_event = y.seen.reshape(-1, signature.observation_shape.numel())
    if not is_exact and (by_event.any(1) & ~by_event.all(1)).any():
        warned.warn_once(
            "impute",
            f"y is partly missing at step {step.t}, and its parts may depend on each other. They "
            "are imputed given the state, but not given the rest of their row.",
        )
    return y.value.where(y.seen, concat_observation(draws.get(None, draws), signature))
