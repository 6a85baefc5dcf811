"""`smc2`: sequential Monte Carlo over the parameters, with a filter for each parameter particle."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...engine.explanation import Decision
from ...errors import DegeneracyWarning
from ...model.properties import Needs, Property, check_needs, declare, properties_of
from ...resampling.schemes import systematic
from ...results.sample import WeightedSample
from ...tensors.arrays import Inputs, Observations
from ...tensors.checks import check_count, check_fraction
from ...tensors.rng_streams import current_stream, use_stream
from ...tensors.warn import warn
from ..bookmark import pack_bookmark
from ..distributed.ranks import Ranks
from ..entries import units_by_parameter
from ..final_checks import NUM_CHECK_RUNS, find_failure_at, reporting_model_errors, warn_of_failure
from ..fingerprint import ProblemFingerprint
from ..model_record import ModelRecord
from ..priors import Priors, beside_data
from ..problem import Build, Problem
from ..results import SMC2Result
from ..resuming import make_problem, read_bookmark, resolve_count
from ..unread_parameters import find_unread, warn_of_unread
from .theta_particles import ThetaParticles, ThetaSnapshot, has_saved_filters, max_rows_ahead

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_MIN_DISTINCT = 3  # With fewer distinct parameter particles in effect, SMC^2 has collapsed.
_TEMPER_BELOW = 0.2  # The fraction of the ESS threshold below which an observation is tempered.

_NEEDS = declare(
    Needs("smc2", (Property.UNBIASED,), instead="iterated_filtering takes a biased filter.")
)


def smc2(
    priors: Priors,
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
    """Estimate the posterior of the parameters after each observation, and p(y), by SMC^2.

    An observation that would leave the weight on a few parameter particles is tempered: its
    likelihood is raised to powers that grow to 1, with a rejuvenation after each.

    Args:
        priors: A continuous distribution for each parameter.
        build: A function from a dict of parameters, each `(num_samples, *shape)`, to a filter whose
            resampler is unbiased.
        y: As for `ParticleFilter.run`.
        num_samples: The number of parameter particles: 500, or as many as `resume` has.
        ess_threshold: When their ESS falls below this fraction, they are resampled and moved.
        num_moves: The PMMH steps in each such rejuvenation. Each step filters all the data so far.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the result so far is returned.
        resume: An earlier result to continue from. `y` and `inputs` are the whole series, of which
            only the new rows are filtered. The earlier rows, priors and model must be unchanged.
        group: A `torch.distributed` group to spread the parameter particles over. Every rank makes
            the same call, holds some of the filters, and gets the whole posterior.

    Reference:
        Chopin, Jacob and Papaspiliopoulos (2013), SMC^2: an efficient algorithm for sequential
        analysis of state space models.
    """
    settings = num_samples, ess_threshold, num_moves
    return run_smc2(priors, build, y, inputs, *settings, seed, progress, resume, group)


def run_smc2(
    priors: Priors,
    build: Build,
    y: Observations,
    inputs: Inputs,
    num_samples: int | None,
    ess_threshold: float,
    num_moves: int,
    seed: int | None,
    progress: bool | None,
    resume: SMC2Result | None = None,
    group: "ProcessGroup | None" = None,
    after_step: Callable[[Problem, ThetaSnapshot], None] | None = None,
) -> SMC2Result:
    """Implement `smc2`, and show each step's snapshot to `after_step`."""
    saved = read_bookmark(resume, "smc2")
    start = None if saved is None else ThetaSnapshot.from_dict(saved["theta_particles"])
    earlier_size = None if start is None else len(start.points)
    size = resolve_count("num_samples", num_samples, earlier_size, default=500, least=2)
    num_moves = check_count("num_moves", num_moves)
    min_ess = check_fraction("ess_threshold", ess_threshold) * size
    records = [] if resume is None else _records_of(resume)
    priors = beside_data(priors, build, y, inputs)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, f"smc2 from step {len(records)}" if records else "smc2"):
        problem = make_problem(priors, build, y, inputs, resume, saved)
        check_needs(_NEEDS, properties_of(problem.signature))
        problem.require_memory(
            math.ceil(size / ranks.size),
            size * problem.data.length * (problem.example_point.nbytes + 8),
            "SMC^2, with a filter for each sample and a posterior for each step,",
            "Use fewer samples or particles.",
            generations=2,
        )
        ranks.require_agreement(
            problem,
            exchanges_filters=True,
            fit="smc2",
            num_samples=size,
            num_moves=num_moves,
            ess_threshold=ess_threshold,
            resume=start and f"at step {len(records)} with evidence {_log_evidence(records)}",
        )
        with _resumed_stream(start, seed, problem, ranks):
            steps = _steps(problem, ranks, start, size, min_ess, num_moves)
            end = _run_steps(steps, problem, ranks, size, records, start, progress, after_step)
        points = end.points[systematic(end.log_weights, NUM_CHECK_RUNS)]
        points = points.to(problem.signature.device)
        failure, record, unread = None, None, []
        with ranks.until_interrupted():
            record = ModelRecord.of(problem, points, len(records))
            if not ranks.interrupted:
                failure = find_failure_at(problem, points)
            if not ranks.interrupted and resume is None:
                unread = find_unread(problem, points, through_priors=True)
        fingerprint = ProblemFingerprint.of(problem, record, len(records))
        problem.record(_rejuvenation_decision(records, ess_threshold, num_moves))
        explanation = problem.explanation()
    interrupted = len(records) < problem.data.length
    if interrupted:
        warn(
            f"interrupted: this is the posterior after {len(records)} steps; continue with resume="
        )
    warn_of_failure(failure, "where SMC^2 ended")
    warn_of_unread(unread, "the posterior only repeats the prior there")
    if end.collapsed_at is not None:
        warn(
            f"SMC^2 collapsed at step {end.collapsed_at}: its weight fell on fewer than "
            f"{_MIN_DISTINCT} values of the parameters, so the posteriors from there on and the "
            "evidence are unreliable. Use more samples or moves, more particles, or narrower "
            "priors.",
            DegeneracyWarning,
        )
    contents = {
        "sampler": "smc2",
        "fingerprint": fingerprint.to_dict(),
        "theta_particles": end.to_dict(),
    }
    rates = [record.acceptance_rate for record in records]
    return SMC2Result(
        posteriors=[record.posterior for record in records],
        log_evidence_increments=torch.stack([record.log_evidence_increment for record in records]),
        log_evidence_error=float(end.families.standard_error(end.log_weights)),
        acceptance_rates={t: rate for t, rate in enumerate(rates) if rate is not None},
        columns=problem.data.columns,
        units=units_by_parameter(problem),
        interrupted=interrupted,
        explanation=explanation,
        bookmark=pack_bookmark(contents),
    )


class _SMC2Record(NamedTuple):
    """What the result keeps of one step. It has an acceptance rate if it began by rejuvenating."""

    posterior: WeightedSample
    log_evidence_increment: Tensor
    acceptance_rate: float | None


def _records_of(result: SMC2Result) -> list[_SMC2Record]:
    return [
        _SMC2Record(posterior, result.log_evidence_increments[t], result.acceptance_rates.get(t))
        for t, posterior in enumerate(result.posteriors)
    ]


def _rejuvenation_decision(
    records: list[_SMC2Record], ess_threshold: float, num_moves: int
) -> Decision:
    count = sum(record.acceptance_rate is not None for record in records)
    return Decision(
        "rejuvenation",
        f"before {count} of {len(records)} steps, by {num_moves} random-walk PMMH moves each",
        f"the ESS of the parameter particles had fallen below {ess_threshold:g} of their number",
        "ess_threshold=, num_moves=",
    )


def _log_evidence(records: list[_SMC2Record]) -> float:
    return sum(float(record.log_evidence_increment) for record in records)


def _resumed_stream(
    start: ThetaSnapshot | None, seed: int | None, problem: Problem, ranks: Ranks
) -> AbstractContextManager[None]:
    """Continue the saved random stream, given no seed and the same shard as before."""
    if start is None or seed is not None:
        return nullcontext()
    if start.shard != ranks.share(len(start.points), "parameter particles"):
        return nullcontext()
    return use_stream(start.stream, problem.signature.device)


def _steps(
    problem: Problem,
    ranks: Ranks,
    start: ThetaSnapshot | None,
    size: int,
    min_ess: float,
    num_moves: int,
) -> Iterator[tuple[_SMC2Record, ThetaSnapshot]]:
    """Run SMC^2 on the observations after `start`, and yield a record and a snapshot of each."""
    first = 0 if start is None else start.filters.t + 1
    if first == problem.data.length:
        return
    if start is None:
        theta = ThetaParticles.from_priors(problem, ranks, size)
    else:
        if not has_saved_filters(problem, ranks, start):
            warn(
                "the fit to resume holds another rank's filters, or filters of another size, so "
                f"they are run again through its {first} rows, and the parameters reweighted"
            )
        theta = ThetaParticles.from_snapshot(problem, ranks, start)
    collapsed_at = None if start is None else start.collapsed_at
    for t in range(first, problem.data.length):
        is_degenerate = t > 0 and theta.ess < min_ess
        acceptance_rate = theta.rejuvenate(t, num_moves) if is_degenerate else None
        increment = theta.absorb(t, _TEMPER_BELOW * min_ess, num_moves)
        if collapsed_at is None and size >= 20 and theta.num_distinct < _MIN_DISTINCT:
            collapsed_at = t
        parameters = problem.space.parameters(theta.points)
        posterior = WeightedSample(parameters, theta.log_weights.to(theta.points))
        snapshot = ThetaSnapshot(
            points=theta.points,
            log_weights=theta.log_weights,
            log_likelihoods=theta.log_likelihoods,
            shard=theta.shard,
            filters=theta.state,
            stream=current_stream(problem.signature.device),
            collapsed_at=collapsed_at,
            families=theta.families,
        )
        yield _SMC2Record(posterior, increment, acceptance_rate), snapshot


def _run_steps(
    steps: Iterator[tuple[_SMC2Record, ThetaSnapshot]],
    problem: Problem,
    ranks: Ranks,
    size: int,
    records: list[_SMC2Record],
    start: ThetaSnapshot | None,
    progress: bool | None,
    after_step: Callable[[Problem, ThetaSnapshot], None] | None,
) -> ThetaSnapshot:
    """Append to `records` the steps that every rank finishes, and return the last's snapshot."""
    max_lag = max_rows_ahead(
        problem, ranks, size
    )  # At Ctrl-C, another rank may be this many steps behind.
    snapshots = deque([] if start is None else [start], maxlen=1 + max_lag)
    with (
        ranks.until_interrupted(),
        ranks.progress_bar(problem.data.length - len(records), progress, "SMC^2") as bar,
        reporting_model_errors(problem),
    ):
        for record, snapshot in steps:
            snapshots.append(snapshot)
            records.append(record)
            if after_step is not None:
                after_step(problem, snapshot)
            bar.update()
    del records[ranks.all_min(len(records)) :]
    if not records:
        raise KeyboardInterrupt
    return next(snapshot for snapshot in snapshots if snapshot.filters.t == len(records) - 1)
