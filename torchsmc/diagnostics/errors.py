"""The Monte Carlo error of a filter."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.config import FilterConfig, copy_with
from ..core.step import StepReport
from ..data.series import Data, Observation, Step
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..filters.base import ParticleFilter
from ..model.adapter import BoundModel
from ..resampling.base import Generation
from ..resampling.schemes import multinomial
from ..tensors import circular
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import capture_warnings, check_choice, check_count
from ..tensors.pytree import State, identity_ancestors, pad_right, tree_map
from ..tensors.rng_streams import resolve_seed

_FEWEST_FAMILIES = 20
_BATCH = 2**22  # Particles in a batch of replicates.


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardErrors:
    """How far the estimates of one run stray from run to run. They say nothing of bias.

    Attributes:
        mean: The standard error of `result.mean`, in its shape.
        log_likelihood: That of `result.log_likelihood`.
        method: `"genealogy"` or `"replicates"`, whichever was used.
    """

    mean: State
    log_likelihood: Tensor
    method: str


@torch.no_grad()
def standard_errors(
    pf: ParticleFilter,
    y: Observations,
    *,
    method: str = "auto",
    num_replicates: int = 50,
    inputs: Inputs = None,
    seed: int | None = None,
) -> StandardErrors:
    """The Monte Carlo standard errors of the filtered mean and of the log-likelihood.

    Args:
        pf: The filter.
        y: As for `ParticleFilter.run`.
        method: `"replicates"` repeats the run in a batch. `"genealogy"` needs a single run (Lee and
            Whiteley, 2018), but holds only for multinomial resampling at every step, and is too low
            once few of the first particles have descendants. `"auto"` takes it where it holds and
            at least 20 effectively do.
        num_replicates: How many runs `"replicates"` makes.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
    """
    check_choice("method", method, ("auto", "genealogy", "replicates"))
    data, seed = Data.read(y, inputs), resolve_seed(seed)
    config = FilterConfig.of(pf)
    scheme = getattr(config.selector, "scheme", None) if config.recipe.blocks is None else None
    holds = scheme is multinomial and pf.ess_threshold == 1 and pf.num_particles > 1
    if method == "genealogy" and not holds:
        raise ValueError(
            "one run's genealogy gives the error only with resampler='multinomial' and "
            "ess_threshold=1, and not in blocks; use method='replicates'"
        )
    if holds and method != "replicates":
        errors, families = _from_genealogy(pf, data, seed)
        if method == "genealogy" or (families >= _FEWEST_FAMILIES).all():
            return errors
    means, totals, periods = replicates(
        pf, data, check_count("num_replicates", num_replicates, least=2), seed
    )
    spreads = circular.map_with_periods(
        lambda x, own: (x if own is None else circular.difference(x, x[:, :1], own)).std(1),
        means,
        periods,
    )
    return StandardErrors(mean=spreads, log_likelihood=totals.std(0), method="replicates")


@torch.no_grad()
def choose_num_particles(
    pf: ParticleFilter,
    y: Observations,
    *,
    variance: float = 1.0,
    num_replicates: int = 100,
    max_particles: int = 1_000_000,
    inputs: Inputs = None,
    seed: int | None = None,
) -> int:
    """The number of particles at which the log-likelihood has about this variance.

    It starts from the filter's own number, and rescales by the variance of replicates until the two
    agree. For a batch it serves the worst member. A variance near 1 suits PMMH.

    Raises:
        ValueError: If more than `max_particles` would be needed.
    """
    if not variance > 0:
        raise ValueError(f"variance must be positive, got {variance!r}")
    data, seed, size = Data.read(y, inputs), resolve_seed(seed), pf.num_particles
    runs = check_count("num_replicates", num_replicates, least=2)
    for attempt in range(12):
        trial = copy_with(pf, num_particles=size)
        with capture_warnings(DegeneracyWarning):
            totals = replicates(trial, data, runs, seed + attempt * runs)[1]
        excess = float(totals.var(0).nan_to_num(math.inf, math.inf).max()) / variance
        wanted = max(2, math.ceil(trial.num_particles * min(max(excess, 0.05), 20)))
        if size >= max_particles and excess > 1:
            raise ValueError(
                f"the variance is still {excess * variance:.3g} with {size:,} particles. Raise "
                "max_particles, or look for an outlier or a better proposal."
            )
        size = min(wanted, max_particles)
        if 1 / 1.5 < excess < 1.5 or size == trial.num_particles:
            break
    return size


def replicates(pf: ParticleFilter, data: Data, runs: int, seed: int) -> tuple[State, Tensor, State]:
    """The means `(T, runs, *batch, *event)`, the log-likelihoods `(runs, *batch)`, the periods."""
    signature = Run.of(pf, data, thorough=False).signature
    size = max(1, min(runs, _BATCH // (pf.num_particles * signature.batch.numel())))
    means, totals = [], []
    said: set[object] = set()
    for start in range(0, runs, size):
        run = Run.of(pf, data.replicated(signature, min(size, runs - start)))
        state, record = run.finish(seed + start, _mean_only, compile=pf.compile, said=said)
        means.append(record["mean"])
        totals.append(state.log_likelihood)
    return (
        tree_map(lambda *parts: torch.cat(parts, 1), *means),
        torch.cat(totals),
        signature.periods,
    )


def _mean_only(model: BoundModel, generation: Generation, y: Observation, step: Step) -> StepReport:
    weights, periods = generation[1].exp(), model.signature.periods
    return {
        "mean": circular.map_with_periods(
            lambda x, p: circular.mean(x, weights, p), generation[0], periods
        )
    }


def _from_genealogy(pf: ParticleFilter, data: Data, seed: int) -> tuple[StandardErrors, Tensor]:
    """Families, the descendants of each first particle, are as good as independent."""
    founders = torch.empty(0)
    growth = math.log(pf.num_particles / (pf.num_particles - 1))

    def by_family(values: Tensor) -> Tensor:
        places = pad_right(founders, values.dim()).expand_as(values)
        return torch.zeros_like(values).scatter_add(0, places, values)

    def summary(
        model: BoundModel, generation: Generation, y: Observation, step: Step
    ) -> StepReport:
        nonlocal founders
        particles, log_weights, ancestors = generation
        founders = founders.gather(0, ancestors) if step.t else identity_ancestors(ancestors)
        weights = log_weights.exp()

        def error(x: Tensor, periods: Tensor | None) -> Tensor:
            deviations = circular.difference(x, circular.mean(x, weights, periods), periods)
            pulls = pad_right(weights, x.dim()) * deviations
            spread = by_family(pulls.nan_to_num(0.0)).square().sum(0)
            return (spread * math.exp(min(growth * (step.t + 1), 80))).sqrt()

        return {"mean": circular.map_with_periods(error, particles, model.signature.periods)}

    state, record = Run.of(pf, data).finish(seed, summary)
    overlap = by_family(state.log_weights.exp()).square().sum(0).to(state.log_likelihood)
    variance = -(1 - overlap).clamp(min=0).log() - growth * data.length
    errors = StandardErrors(
        mean=record["mean"], log_likelihood=variance.clamp(min=0).sqrt(), method="genealogy"
    )
    return errors, 1 / overlap
