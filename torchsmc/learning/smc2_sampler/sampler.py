"""SMC^2: particles for the parameters, each with a filter of its own."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...errors import DegeneracyWarning
from ...resampling.schemes import systematic
from ...results.sample import WeightedSample
from ...tensors.arrays import Inputs, Observations
from ...tensors.checks import check_count, check_fraction, warn
from ...tensors.pytree import tree_map
from ...tensors.rng_streams import current_stream, use_stream
from ...tensors.weights import effective_sample_size
from ..checkpoint import CloudBookmark
from ..distributed.ranks import Ranks
from ..final_checks import TRIALS, blaming_the_model, tell, trouble_at
from ..fingerprint import Fingerprint
from ..parameter_space import require_unbiased
from ..problem import Build, Problem
from ..results import SMC2Result
from ..resuming import count_after, problem_after, require_resumable
from .theta_particles import Cloud, at_hand, reach

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_FEWEST_POINTS = 3
_SHOCK = 0.2  # An observation that would leave less than this share of the threshold is tempered.


def smc2(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Observations,
    *,
    num_samples: int | None = None,
    ess_threshold: float = 0.5,
    num_moves: int = 3,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
    resume: SMC2Result | None = None,
    group: "ProcessGroup | None" = None,
) -> SMC2Result:
    """The posterior of the parameters after each observation, and the evidence p(y).

    An observation that would leave the weight on a few parameters is taken in stages: its
    likelihood is raised to powers that grow to 1, with a rejuvenation after each.

    Args:
        priors: A continuous distribution for each parameter.
        build: From a dict of parameters, each `(num_samples, *shape)`, to a filter whose resampler
            is unbiased.
        y: As for `ParticleFilter.run`.
        num_samples: The number of parameter particles: 500, or as many as `resume` has.
        ess_threshold: When their ESS falls below this fraction, they are resampled and moved.
        num_moves: The PMMH steps of each such rejuvenation. Each filters all the data so far.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the result so far is returned.
        resume: An earlier result to go on from. `y` and `inputs` are the whole series, of which
            only the new rows are filtered. The earlier rows and the priors must be as they were.
        group: A `torch.distributed` group to spread the parameter particles over. Every rank makes
            the same call, holds the filters of its share, and gets the whole posterior.

    Reference:
        Chopin, Jacob and Papaspiliopoulos (2013), SMC^2: an efficient algorithm for sequential
        analysis of state space models.
    """
    require_resumable(resume, "smc2")
    saved = None if resume is None else resume.bookmark
    earlier = None if saved is None else len(saved.points)
    size = count_after("num_samples", num_samples, earlier, 500, least=2)
    moves = check_count("num_moves", num_moves)
    least = check_fraction("ess_threshold", ess_threshold) * size
    done = [] if resume is None else _steps_of(resume)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, f"smc2 from step {len(done)}" if done else "smc2"):
        problem = problem_after(resume, priors, build, y, inputs)
        require_unbiased(problem.example, "SMC^2")
        ranks.require_agreement(
            problem,
            num_samples=size,
            num_moves=moves,
            ess_threshold=ess_threshold,
            resume=saved and f"at step {len(done)} with evidence {_evidence(done)}",
        )
        with _stream_after(saved, seed, problem, ranks):
            steps = _steps(problem, ranks, saved, size, least, moves)
            bookmark = _take(steps, problem, ranks, size, done, saved, progress)
        trouble = None
        if not ranks.interrupted:
            with ranks.until_interrupted():
                typical = bookmark.points[systematic(bookmark.log_weights, TRIALS)]
                trouble = trouble_at(problem, typical)
    is_short = len(done) < problem.data.length
    if is_short:
        warn(f"interrupted: this is the posterior after {len(done)} steps; go on with resume=")
    tell(trouble, "where SMC^2 ended")
    if bookmark.collapsed is not None:
        warn(
            f"SMC^2 collapsed at step {bookmark.collapsed}: its weight fell on fewer than "
            f"{_FEWEST_POINTS} values of the parameters, so the posteriors from there on and the "
            "evidence are unreliable. Use more samples or moves, more particles, or narrower "
            "priors.",
            DegeneracyWarning,
        )
    return SMC2Result(
        posteriors=[step.posterior for step in done],
        log_evidence_increments=torch.stack([step.increment for step in done]),
        acceptance_rates={t: step.rate for t, step in enumerate(done) if step.rate is not None},
        columns=problem.data.columns,
        interrupted=is_short,
        bookmark=replace(bookmark, fingerprint=bookmark.fingerprint.until(len(done))),
    )


class _Step(NamedTuple):
    """What the result keeps of an observation. `rate` is that of a rejuvenation before it."""

    posterior: WeightedSample
    increment: Tensor
    rate: float | None


def _steps_of(result: SMC2Result) -> list[_Step]:
    pairs = zip(result.posteriors, result.log_evidence_increments, strict=True)
    return [_Step(*pair, result.acceptance_rates.get(t)) for t, pair in enumerate(pairs)]


def _evidence(steps: list[_Step]) -> float:
    return sum(float(step.increment) for step in steps)


def _stream_after(
    saved: CloudBookmark | None, seed: int | None, problem: Problem, ranks: Ranks
) -> AbstractContextManager[None]:
    """With no seed, a rank that has the share it had before goes on with its random numbers."""
    if saved is None or seed is not None:
        return nullcontext()
    if saved.share != ranks.share(len(saved.points), "parameter particles"):
        return nullcontext()
    return use_stream(tree_map(Tensor.cpu, saved.stream), problem.signature.device)


def _steps(
    problem: Problem,
    ranks: Ranks,
    saved: CloudBookmark | None,
    size: int,
    least: float,
    moves: int,
) -> Iterator[tuple[_Step, CloudBookmark]]:
    """Take each observation after those that were `saved`. `least` is the ESS to keep."""
    first = 0 if saved is None else saved.filters.t + 1
    if first == problem.data.length:
        return
    if saved is None:
        cloud = Cloud.drawn(problem, ranks, size)
    else:
        if not at_hand(problem, ranks, saved):
            warn(
                "the fit to resume holds another rank's filters, or filters of another size, so "
                f"they are run again through its {first} rows, and the parameters reweighted"
            )
        cloud = Cloud.resumed(problem, ranks, saved)
    fingerprint = Fingerprint.of(problem)
    collapsed = None if saved is None else saved.collapsed
    for t in range(first, problem.data.length):
        is_due = t > 0 and effective_sample_size(cloud.log_weights) < least
        rate = cloud.rejuvenate(t, moves) if is_due else None
        increment = cloud.absorb(t, _SHOCK * least, moves)
        if collapsed is None and size >= 20 and cloud.distinct() < _FEWEST_POINTS:
            collapsed = t
        parameters = problem.space.parameters(cloud.points)
        posterior = WeightedSample(parameters, cloud.log_weights.to(cloud.points))
        bookmark = CloudBookmark(
            fingerprint=fingerprint,
            points=cloud.points,
            log_weights=cloud.log_weights,
            log_likelihoods=cloud.log_likelihoods,
            share=cloud.share,
            filters=cloud.state,
            stream=current_stream(problem.signature.device),
            collapsed=collapsed,
        )
        yield _Step(posterior, increment, rate), bookmark


def _take(
    steps: Iterator[tuple[_Step, CloudBookmark]],
    problem: Problem,
    ranks: Ranks,
    size: int,
    done: list[_Step],
    saved: CloudBookmark | None,
    progress: bool | None,
) -> CloudBookmark:
    """Add to `done` the steps that all the ranks finish, and give the bookmark of the last."""
    behind = reach(problem, ranks, size)  # By so many steps may Ctrl-C find another rank.
    latest = deque([] if saved is None else [saved], 1 + behind)
    with (
        ranks.until_interrupted(),
        ranks.progress_bar(problem.data.length - len(done), progress, "SMC^2") as bar,
        blaming_the_model(problem),
    ):
        for step, bookmark in steps:
            latest.append(bookmark)
            done.append(step)
            bar.update()
    del done[ranks.least(len(done)) :]
    if not done:
        raise KeyboardInterrupt
    return next(bookmark for bookmark in latest if bookmark.filters.t == len(done) - 1)
