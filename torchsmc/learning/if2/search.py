"""Maximum likelihood by iterated filtering, which only has to simulate the model."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...core.config import copy_with
from ...errors import DegeneracyWarning
from ...filters.base import ParticleFilter
from ...results.frames import as_frame
from ...tensors.arrays import Array, Inputs, Observations
from ...tensors.checks import check_count, warn
from ...tensors.pytree import tree_map
from ..distributed.ranks import Ranks
from ..final_checks import Trouble, tell, trouble_at
from ..parameter_space import Space
from ..problem import Build, Problem
from ..results import table
from .block import BlockSwarm
from .ensemble import EnsembleSwarm
from .perturbed_filter import Swarm
from .pooling import gentleness

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch.distributed import ProcessGroup

_NEAR = 2  # Log-likelihoods closer than this fit about as well.
_LOGISTIC_RANGE = 2 * math.log(3)  # Between the quartiles of a uniform prior, when unconstrained.


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """Where each start of `iterated_filtering` ended, scored by plain filters.

    Attributes:
        estimates: By parameter, `(starts, *shape)`.
        log_likelihoods: Their scores, `(starts,)`.
        standard_errors: The Monte Carlo errors of those.
        traces: By parameter, the estimates after each iteration, `(iterations, starts, *shape)`.
        log_likelihood_traces: That of the perturbed model in each, `(iterations, starts)`.
        interrupted: Whether Ctrl-C ended it early.
    """

    estimates: dict[str, Tensor]
    log_likelihoods: Tensor
    standard_errors: Tensor
    traces: dict[str, Tensor]
    log_likelihood_traces: Tensor
    interrupted: bool = False

    @property
    def best(self) -> dict[str, Tensor]:
        """The parameters with the highest score, as `build` takes them."""
        return tree_map(lambda x: x[self.log_likelihoods.argmax()], self.estimates)

    @property
    def log_likelihood(self) -> Tensor:
        """That score."""
        return self.log_likelihoods.max()

    @property
    def standard_error(self) -> Tensor:
        """Its Monte Carlo error. For the uncertainty of a parameter, see `profile`."""
        return self.standard_errors[self.log_likelihoods.argmax()]

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each start, the best first."""
        scores = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        frame = as_frame(self.estimates | scores, range(len(self.log_likelihoods)))
        return frame.rename_axis("start").sort_values("log_likelihood", ascending=False)

    def __repr__(self) -> str:
        near = int((self.log_likelihoods > self.log_likelihood - _NEAR).sum())
        head = f"Fit: log-likelihood {self.log_likelihood:.2f} ± {self.standard_error:.2f}"
        starts = f"{near} of {len(self.log_likelihoods)} starts within 2 of it"
        return table(f"{head}, {starts}", {"at": self.best})


def iterated_filtering(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Observations,
    *,
    inputs: Inputs = None,
    num_starts: int = 12,
    num_iterations: int = 100,
    num_replicates: int = 10,
    perturbation: float | Mapping[str, float] = 1.0,
    cooling: float | None = None,
    initial_params: Mapping[str, Array] | None = None,
    start_only: Collection[str] | None = None,
    compile: bool = True,
    seed: int | None = None,
    progress: bool | None = None,
    group: "ProcessGroup | None" = None,
) -> Fit:
    """IF2: filter again and again with parameters that take a random walk of shrinking steps.

    Args:
        priors: A continuous distribution for each parameter. They give the ranges, the starts and
            the scale of the steps, and do not weigh in the estimate.
        build: As for `pmmh`. Its filter gives the number of particles, and the proposal.
        y: As for `ParticleFilter.run`. The series of a batch share parameters as in `pmmh`.
        inputs: As for `ParticleFilter.run`.
        num_starts: How many searches run side by side, as one batch.
        num_iterations: How often each takes the data.
        num_replicates: How many plain filters score each end point.
        perturbation: Multiplies the steps, for all the parameters or by name. At 1 the first
            iteration's add up to a third of the prior's spread, on the unconstrained scale.
        cooling: The last iteration's steps over the first's. By default it is 0.05 / sqrt(T).
            A parameter that many series share ends there too, but starts more gently.
        initial_params: Where to start, once or for each start. By default each start's particles
            are drawn from the priors. Where all are given one value in the outer 1% of a prior,
            every second start takes a draw instead, since a search can stick at an edge.
        start_only: The parameters that only set the state at step 0, and are perturbed only there.
            By default they are those that a later step does not use.
        compile: Whether to compile, whatever the filter says.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the fit so far is scored and returned.
        group: A `torch.distributed` group to spread the starts over. Every rank makes the same
            call, holds the particles of its share, and gets the whole fit.

    Reference:
        Ionides, Nguyen, Atchade, Stoev and King (2015), Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps.
    """
    steps = perturbation, cooling, start_only
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, "iterated filtering"):
        problem = problem_for(priors, build, y, inputs, compile)
        size, starts = problem.example.num_particles, check_count("num_starts", num_starts)
        ranks.require_agreement(problem, num_starts=starts, num_iterations=num_iterations)
        share = ranks.share(starts, "starts")
        if initial_params is None:
            own = share.stop - share.start
            points = problem.space.draw(size * own).view(size, own, -1)
        else:
            given = _hedged(problem.space, initial_params, starts, perturbation)
            points = given[share].expand(size, -1, -1)
        fit, ends = search(
            problem, ranks, points, starts, set(), num_iterations, num_replicates, progress, *steps
        )
        trouble = None
        with ranks.until_interrupted():
            trouble = trouble_of(fit, problem, ends)
    remark(fit, trouble)
    return fit


def _hedged(
    space: Space, given: Mapping[str, Array], starts: int, perturbation: float | Mapping[str, float]
) -> Tensor:
    """The starts. Near an edge the steps are too short to get away, and all would then agree."""
    points, draws = space.point(given, starts), space.draw(1000)
    far = (points < draws.quantile(0.01, 0)) | (points > draws.quantile(0.99, 0))
    for name, part in (flags := space.packing.unpack(far & (points == points[0]).all(0))).items():
        part *= _factors(perturbation, space).get(name, 1) != 0
        part[::2] = 0
    return points.where(space.packing.pack(flags) == 0, space.draw(starts))


def _factors(perturbation: float | Mapping[str, float], space: Space) -> Mapping[str, float]:
    if isinstance(perturbation, Mapping):
        return perturbation
    return dict.fromkeys(space.priors, perturbation)


def problem_for(
    priors: Mapping[str, Distribution], build: Build, y: Observations, inputs: Inputs, compile: bool
) -> Problem:
    """The problem whose filters are compiled, or not, whatever `build` says."""

    def built(parameters: dict[str, Tensor]) -> ParticleFilter:
        pf = build(parameters)
        return copy_with(pf, compile=compile) if getattr(pf, "compile", compile) != compile else pf

    return Problem(priors, built if callable(build) else build, y, inputs)


def search(
    problem: Problem,
    ranks: Ranks,
    points: Tensor,
    starts: int,
    held: set[str],
    iterations: int,
    replicates: int,
    progress: bool | None,
    perturbation: float | Mapping[str, float] = 1.0,
    cooling: float | None = None,
    start_only: Collection[str] | None = None,
) -> tuple[Fit, Tensor]:
    """IF2 from `points`, `(N, own starts, d)`, with the parameters in `held` left as they are.

    Returns:
        The fit of all the ranks' `starts`, and its estimates as points.
    """
    space, length = problem.space, problem.data.length
    check_count("num_iterations", iterations), check_count("num_replicates", replicates, least=2)
    factors = _factors(perturbation, space)
    start_only = [start_only] if isinstance(start_only, str) else start_only
    if unknown := {*factors, *(start_only or ())} - set(space.priors):
        raise ValueError(f"{sorted(unknown)} are not among the parameters {sorted(space.priors)}")
    cooling = 0.05 / length**0.5 if cooling is None else cooling
    if not (0 < cooling <= 1 and all(0 <= factor < math.inf for factor in factors.values())):
        raise ValueError("cooling must be above 0 and at most 1, and perturbation not negative")
    kind = Swarm if problem.example.recipe().update is None else EnsembleSwarm
    kind = kind if problem.signature.blocks is None else BlockSwarm
    swarm = kind(problem, points, held, start_only)
    draws = space.draw(1000).nan_to_num(0, 0, 0)
    spreads = (draws.quantile(0.75, 0) - draws.quantile(0.25, 0)) / _LOGISTIC_RANGE
    whole = {k: 0.6 * factors.get(k, 1) * x for k, x in space.packing.unpack(spreads).items()}
    later = space.packing.pack(whole).to(problem.signature.dtype) / length**0.5
    at_start = {k: x if k in swarm.early else x / length**0.5 for k, x in whole.items()}
    first = space.packing.pack(at_start).to(later)
    shares = {k: torch.full_like(x, gentleness(swarm.sharers(k))) for k, x in whole.items()}
    gentle = space.packing.pack(shares).to(later)
    done = []
    with ranks.until_interrupted(), ranks.progress_bar(iterations, progress, "IF2") as bar:
        for iteration in range(iterations):
            way = iteration / max(iterations - 1, 1)
            share = cooling**way * gentle.clamp(min=cooling) ** (1 - way)
            total = swarm.filter(first * share, later * share, cooling ** (2 * way))
            done.append((swarm.centres().to(points), total))
            bar.update()
            ranks.poll()
    del done[ranks.least(len(done)) :]
    if not done:
        raise KeyboardInterrupt
    centres, totals = (torch.stack(part, 1) for part in zip(*done, strict=True))
    own = {"centres": centres, "totals": totals}
    own |= {"scores": totals[:, -1], "errors": totals[:, -1] * math.nan}
    with ranks.until_interrupted():
        own["scores"], own["errors"] = _scored(problem, ranks, centres[:, -1], replicates)
    whole = ranks.joined(own, starts)
    ends = whole["centres"][:, -1].contiguous()
    fit = Fit(
        estimates=space.parameters(ends),
        log_likelihoods=whole["scores"],
        standard_errors=whole["errors"],
        traces=space.parameters(whole["centres"].transpose(0, 1).contiguous()),
        log_likelihood_traces=whole["totals"].T.contiguous(),
        interrupted=ranks.interrupted,
    )
    return fit, ends


def trouble_of(fit: Fit, problem: Problem, ends: Tensor) -> Trouble | None:
    """What goes wrong in a plain run at the best of a fit's `ends`, or at one that should be.

    The search drops only the particles for which the model fails, but a score is lost whole. So a
    start may have found the maximum, and have no score.
    """
    if fit.interrupted:
        return None
    searched = fit.log_likelihood_traces[-1].where(fit.log_likelihoods == -math.inf, -math.inf)
    if searched.max() > fit.log_likelihood - _NEAR:
        trouble = trouble_at(problem, ends[searched.argmax()][None])
        if trouble is not None and trouble.error is not None:
            return trouble
    return trouble_at(problem, ends[fit.log_likelihoods.argmax()][None])


def remark(fit: Fit, trouble: Trouble | None) -> None:
    """Warn of a fit that should not be trusted as it is."""
    if fit.interrupted:
        warn(f"interrupted: this is the fit after {len(fit.log_likelihood_traces)} iterations")
    elif trouble is not None and trouble.error is not None:
        tell(trouble, "where the search ended")
    elif fit.log_likelihood == -math.inf:
        warn(
            "no start reached parameters that can explain the data. Use more particles, wider "
            "priors, or a likelihood with heavier tails.",
            DegeneracyWarning,
        )
    elif fit.standard_error > 0.8:  # The jackknife saturates near 1 when one filter dominates.
        warn(
            "the filter is too noisy at the best parameters to score them, or to have found the "
            "maximum. Use more particles.",
            DegeneracyWarning,
        )
    else:
        tell(trouble, "at the best parameters")


def _scored(
    problem: Problem, ranks: Ranks, points: Tensor, replicates: int
) -> tuple[Tensor, Tensor]:
    """The log of the mean of some estimates for each series, and its error by the jackknife."""
    runs = []
    for _ in range(replicates):
        runs.append(problem.run(points).log_likelihood.reshape(len(points), -1))
        ranks.poll()
    every = torch.stack(runs)
    others = every.masked_fill(
        torch.eye(replicates, device=every.device)[..., None, None] > 0, -math.inf
    )
    variance = (replicates - 1) * others.logsumexp(1).var(0, correction=0)
    errors = variance.sum(-1).sqrt().nan_to_num(math.inf, math.inf)
    return (every.logsumexp(0) - math.log(replicates)).sum(-1), errors
