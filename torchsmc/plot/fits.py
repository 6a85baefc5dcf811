"""Plots of a fit: its traces, its profile likelihood, and the calibration of its forecasts."""

import math
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..diagnostics import Backtest
from ..learning import Chains, Fit, Profile
from ..learning.entries import entry_names
from ..tensors.checks import check_count
from ..tensors.pytree import UserState, tree_map
from .axes import MAX_PANELS, axes_or_new, grid_or_new, name_axes
from .components import Component, array_and_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def traces(fit: Fit | Chains, *, axes: np.ndarray | None = None) -> np.ndarray:
    """Plot the log-likelihood and each parameter, along MCMC chains or `iterated_filtering`.

    Each chain or start has a line, and of the starts only the best is in colour. This function
    takes and returns an array of `Axes`, one for each panel.
    """
    panels = _lines_by_name(fit)
    axes = grid_or_new(axes, list(panels), MAX_PANELS if isinstance(fit, Chains) else len(panels))
    for ax, (name, lines) in zip(np.ravel(axes), panels.items(), strict=False):
        steps = np.arange(1, len(lines) + 1)
        if isinstance(fit, Chains):
            ax.plot(steps, lines, linewidth=0.5, alpha=0.7)
        else:
            ax.plot(steps, lines, color="0.7", linewidth=0.6)
            ax.plot(steps, lines[:, int(fit.log_likelihoods.argmax())], linewidth=1.3)
        ax.set(title=name, xlabel="draw" if isinstance(fit, Chains) else "iteration")
    if isinstance(fit, Fit):  # The first iterations may be far below all the rest.
        totals = panels["log-likelihood"][np.isfinite(panels["log-likelihood"])]
        if len(totals) > 1:
            low, high = np.quantile(totals, [0.05, 1])
            np.ravel(axes)[0].set_ylim(low - 1, high + 0.05 * (high - low) + 1)
    return axes


def _lines_by_name(fit: Fit | Chains) -> dict[str, np.ndarray]:
    """Return the trace of each scalar, with a column for each chain or start."""
    by_name: dict[str, Tensor | None]
    if isinstance(fit, Chains):
        by_name = {"log-likelihood": fit.log_likelihood, **fit.samples}
        by_name = {name: x.transpose(0, 1) for name, x in by_name.items() if x is not None}
    elif isinstance(fit, Fit):
        by_name = {"log-likelihood": fit.log_likelihood_traces, **fit.traces}
    else:
        raise TypeError(
            "traces takes the result of pmmh, particle_gibbs or iterated_filtering, "
            f"not a {type(fit).__name__}"
        )
    panels: dict[str, np.ndarray] = {}
    for name, values in by_name.items():
        assert values is not None
        names = entry_names(name, values.shape[2:], (fit.units or {}).get(name))
        entries = values.reshape(*values.shape[:2], len(names)).movedim(2, 0).cpu().numpy()
        panels.update(zip(names, entries, strict=True))
    return panels


def pit(
    scores: Backtest | UserState,
    *,
    horizon: int | None = None,
    component: Component = (),
    bins: int = 10,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a histogram of the PITs of a backtest, or of those from `predictive_quantiles`.

    Under the right model it is flat. Each bar of independent PITs, which those of one step ahead
    are, then ends in the band with a probability of about 95%. A U shape means forecasts that are
    too narrow. By default `horizon` is the first, and what `component` leaves open is pooled.
    """
    bins = check_count("bins", bins)
    if isinstance(scores, Backtest):
        horizon = scores.horizons[0] if horizon is None else horizon
        if horizon not in scores.horizons:
            raise ValueError(f"the backtest has the horizons {scores.horizons}, not {horizon}")
        column = scores.horizons.index(horizon)
        scores = tree_map(lambda x: x[:, column], scores.pit)
    levels, indices = array_and_indices(scores, component)
    levels = np.moveaxis(levels, 0, -1)[indices]
    ax, levels = axes_or_new(ax, (4.5, 3.5)), levels[~np.isnan(levels)]
    ax.hist(levels, bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhline(1, color="0.3", linestyle=":", linewidth=1)
    if horizon in (None, 1):
        half_width = 1.96 * math.sqrt((bins - 1) / max(len(levels), 1))
        band = max(1 - half_width, 0), 1 + half_width
        ax.axhspan(*band, color="0.5", alpha=0.25, lw=0, zorder=0, label="95% band, if calibrated")
        ax.legend(loc="upper center", frameon=False)
    ax.set(xlim=(0, 1), ylim=(0, 1.15 * ax.get_ylim()[1]))
    name_axes(ax, "PIT" if horizon in (None, 1) else f"PIT, {horizon} steps ahead", "density")
    return ax


def profile(result: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the points of a profile likelihood, the smoothed curve and the confidence interval."""
    ax, (grid, curve) = axes_or_new(ax), result.curve
    values, scores, errors = (
        x.cpu().numpy() for x in (result.values, result.log_likelihoods, result.standard_errors)
    )
    shown = scores >= curve.min(initial=np.inf) - 3
    ax.errorbar(values[shown], scores[shown], errors[shown], fmt="o", color="0.35", markersize=4)
    (line,) = ax.plot(grid, curve, linewidth=1.2, label="smoothed profile")
    ax.axhline(result.cutoff, color="0.5", linestyle=":", linewidth=1)
    span = np.clip(result.interval, values[0], values[-1])
    ax.axvspan(
        *span, color=line.get_color(), alpha=0.15, lw=0, label=f"{result.level:.0%} interval"
    )
    ax.set(xlabel=result.name, ylabel="log-likelihood")
    ax.legend()
    return ax
