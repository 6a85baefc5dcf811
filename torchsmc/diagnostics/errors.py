"""Estimates the Monte Carlo error of a filter, and the number of particles that it needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.by_observation import blank_past_the_end
from ..core.config import FilterConfig, copy_with
from ..core.step import StepReport
from ..data.series import Data, Missingness, Observation, Step
from ..data.step import idle_units
from ..engine.prepared import PreparedRun
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..filters.base import ParticleFilter
from ..model.adapter import BoundModel
from ..resampling.base import Generation
from ..resampling.schemes import multinomial
from ..tensors import circular
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_choice, check_count
from ..tensors.particles import identity_ancestors
from ..tensors.pytree import State, UserState, tree_map
from ..tensors.rng_streams import new_stream, resolve_seed, use_stream
from ..tensors.shapes import pad_right
from ..tensors.warn import WarningLog, capture_warnings

_MIN_FAMILIES = 20
_BATCH_PARTICLES = 2**22  # Particles in a batch of replicates.


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardErrors:
    """The standard deviations of a filter's estimates from run to run. Bias is not included.

    Attributes:
        mean: The standard error of `result.mean`, with the same shape.
        log_likelihood: The standard error of `result.log_likelihood`.
        method: `"genealogy"` or `"replicates"`, whichever was used.
    """

    mean: UserState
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
    """Estimate the Monte Carlo standard errors of the filtered mean and the log-likelihood.

    Args:
        pf: The filter.
        y: As for `ParticleFilter.run`.
        method: `"replicates"` repeats the run in a batch. `"genealogy"` needs a single run (Lee and
            Whiteley, 2018). It is valid only with multinomial resampling at every step, and is too
            low once few of the initial particles have descendants. `"auto"` uses the genealogy if
            it is valid and the effective number of such particles is at least 20.
        num_replicates: How many runs `"replicates"` makes.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
    """
    check_choice("method", method, ("auto", "genealogy", "replicates"))
    data, seed = Data.read(y, inputs), resolve_seed(seed)
    config = FilterConfig.of(pf)
    scheme = getattr(config.selector, "scheme", None) if config.recipe.blocks is None else None
    genealogy_applies = scheme is multinomial and pf.ess_threshold == 1 and pf.num_particles > 1
    if method == "genealogy" and not genealogy_applies:
        raise ValueError(
            "one run's genealogy gives the error only with resampler='multinomial' and "
            "ess_threshold=1, and not in blocks; use method='replicates'"
        )
    if genealogy_applies and method != "replicates":
        errors, families = _from_genealogy(pf, data, seed)
        if method == "genealogy" or (families >= _MIN_FAMILIES).all():
            return errors
    means, log_likelihoods, periods = _run_replicates(
        pf, data, check_count("num_replicates", num_replicates, least=2), seed
    )
    deviations = circular.map_with_periods(
        lambda x, period: (x if period is None else circular.difference(x, x[:, :1], period)).std(
            1
        ),
        means,
        periods,
    )
    return StandardErrors(
        mean=deviations, log_likelihood=log_likelihoods.std(0), method="replicates"
    )


@torch.no_grad()
def choose_num_particles(
    pf: ParticleFilter,
    y: Observations,
    *,
    variance: float = 1.0,
    num_replicates: int = 100,
    max_particles: int = 1_000_000,
    qmc: bool | None = None,
    inputs: Inputs = None,
    seed: int | None = None,
) -> int:
    """Return the number of particles at which the log-likelihood has about this variance.

    The search starts from the filter's own number. It rescales that number by the ratio of the
    variance over replicates to the target, until the two agree. For a batch, the element with the
    largest variance decides. A variance near 1 suits PMMH.

    The estimator is that of `learning.pmmh` with the same `qmc`: by default it uses randomised
    quasi-Monte Carlo wherever it can. For SMC^2 and ordinary runs, pass `qmc=False`.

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
            log_likelihoods = _log_likelihoods(trial, data, runs, seed + attempt, qmc is not False)
        excess = float(log_likelihoods.var(0).nan_to_num(math.inf, math.inf).max()) / variance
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


def _replicate_runs(pf: ParticleFilter, data: Data, runs: int) -> Iterator[tuple[int, Run]]:
    """Yield batches of independent copies of the filter, each with the index of its first copy."""
    signature = Run.of(pf, data, thorough=False).signature
    size = max(1, min(runs, _BATCH_PARTICLES // (pf.num_particles * signature.batch.numel())))
    for start in range(0, runs, size):
        yield start, Run.of(pf, data.replicated(signature, min(size, runs - start)))


def _log_likelihoods(pf: ParticleFilter, data: Data, runs: int, seed: int, qmc: bool) -> Tensor:
    """Return independent estimates of the log-likelihood as PMMH makes them, `(runs, *batch)`."""
    warned = WarningLog()
    with use_stream(new_stream(seed, "replicates"), torch.device("cpu")):
        estimates = [
            PreparedRun(run, lambda _: pf, {}, qmc=qmc, check=None).filter({}, warned)
            for _, run in _replicate_runs(pf, data, runs)
        ]
    return torch.cat([estimate.log_likelihood for estimate in estimates])


def _run_replicates(
    pf: ParticleFilter, data: Data, runs: int, seed: int
) -> tuple[State, Tensor, State]:
    """Run independent copies of the filter, in batches.

    Returns:
        The filtered means `(T, runs, *batch, *event)`, the log-likelihoods `(runs, *batch)`, and
        the periods of the state.
    """
    means, log_likelihoods = [], []
    warned = WarningLog()
    for start, run in _replicate_runs(pf, data, runs):
        state, record = run.finish(seed + start, _mean_only, compile=pf.compile, warned=warned)
        means.append(blank_past_the_end(record, run.series.ended())["mean"])
        log_likelihoods.append(state.log_likelihood)
    return (
        tree_map(lambda *parts: torch.cat(parts, 1), *means),
        torch.cat(log_likelihoods),
        run.signature.periods,
    )


def _mean_only(model: BoundModel, generation: Generation, y: Observation, step: Step) -> StepReport:
    particles, log_weights, _ = generation
    weights, periods = log_weights.exp(), model.signature.periods
    mean = circular.map_with_periods(lambda x, p: circular.mean(x, weights, p), particles, periods)
    return {"mean": mean}


def _from_genealogy(pf: ParticleFilter, data: Data, seed: int) -> tuple[StandardErrors, Tensor]:
    """Return the standard errors from one run, and the effective number of families.

    A family is the descendants of one initial particle, which Lee and Whiteley (2018) call their
    Eve. Families can be treated as independent. The variance is corrected by N / (N - 1) for each
    generation: the first, and each that was resampled.
    """
    eve_indices = generations = torch.empty(0)
    log_correction = math.log(pf.num_particles / (pf.num_particles - 1))

    def sum_by_family(values: Tensor) -> Tensor:
        indices = pad_right(eve_indices, values.dim()).expand_as(values)
        return torch.zeros_like(values).scatter_add(0, indices, values)

    def summary(
        model: BoundModel, generation: Generation, y: Observation, step: Step
    ) -> StepReport:
        nonlocal eve_indices, generations
        particles, log_weights, ancestors = generation
        if len(eve_indices):
            eve_indices = eve_indices.gather(0, ancestors)
            generations = generations + _was_resampled(ancestors, y, step)
        else:
            eve_indices = identity_ancestors(ancestors)
            generations = torch.ones_like(log_weights[0])
        weights = log_weights.exp()
        correction = (log_correction * generations).clamp(max=80).exp()

        def error(x: Tensor, periods: Tensor | None) -> Tensor:
            deviations = circular.difference(x, circular.mean(x, weights, periods), periods)
            weighted = pad_right(weights, x.dim()) * deviations
            variance_sum = sum_by_family(weighted.nan_to_num(0.0)).square().sum(0)
            return (variance_sum * pad_right(correction, variance_sum.dim())).sqrt()

        return {"mean": circular.map_with_periods(error, particles, model.signature.periods)}

    run = Run.of(pf, data)
    state, record = run.finish(seed, summary)
    overlap = sum_by_family(state.log_weights.exp()).square().sum(0).to(state.log_likelihood)
    variance = -(1 - overlap).clamp(min=0).log() - log_correction * generations.to(overlap)
    errors = StandardErrors(
        mean=blank_past_the_end(record, run.series.ended())["mean"],
        log_likelihood=variance.clamp(min=0).sqrt(),
        method="genealogy",
    )
    return errors, 1 / overlap


def _was_resampled(ancestors: Tensor, y: Observation, step: Step) -> Tensor | bool:
    """Return which batch elements resampled at a row, in a filter whose threshold is 1."""
    if y.missingness is Missingness.BETWEEN:  # A sub-step resamples only unequal weights.
        return (ancestors != identity_ancestors(ancestors)).any(0)
    idle = idle_units(step)
    return True if idle is None else ~idle
