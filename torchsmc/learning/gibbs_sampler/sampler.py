"""`particle_gibbs`: particle Gibbs with ancestor sampling, with all the chains in one batch."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ...data.series import Series
from ...engine.run import Run
from ...model.properties import Needs, Property, check_needs, declare, properties_of
from ...smoothing.history import History
from ...smoothing.paths import draw_paths
from ...tensors.arrays import Array, Inputs, Observations
from ...tensors.checks import check_count, check_memory
from ...tensors.particles import nan_where_weights_vanish, tree_where
from ...tensors.pytree import State, tree_map
from ..distributed.ranks import Ranks
from ..final_checks import reporting_model_errors
from ..mcmc.metropolis import Scored, metropolis_hastings
from ..mcmc.proposals import ProposalTuner
from ..mcmc_loop import MCMCOptions, draw_chains, warn_of_poor_chains
from ..priors import Priors, beside_data
from ..problem import Build, Problem
from ..results import Chains
from ..resuming import make_problem, read_bookmark
from .checks import before_any_path, require_no_noise, warn_if_stuck
from .conditional_smc import ANCESTOR_SAMPLING_NEEDS, through_substeps, why_not_conditionable
from .updates import make_updates, repeat_chains, swap_time_and_chains

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_NUM_CORNERS = 4  # The points at which two random-walk steps can end.
_TARGET_RATE = 0.3

_NEEDS = declare(
    Needs(
        "particle_gibbs",
        (
            *through_substeps(ANCESTOR_SAMPLING_NEEDS).requires,
            Property.INITIAL_DRAWS_NOTHING,
            Property.FULL_RANK,
        ),
        instead="pmmh needs only an unbiased filter, as with resampler='independent_weighted'.",
    )
)


def particle_gibbs(
    priors: Priors,
    build: Build,
    y: Observations,
    *,
    num_samples: int = 1000,
    warmup_steps: int = 500,
    num_chains: int | None = None,
    num_moves: int = 2,
    initial_params: Mapping[str, Array] | None = None,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
    resume: Chains | None = None,
    group: "ProcessGroup | None" = None,
) -> Chains:
    """Sample the parameters and the states by particle Gibbs with ancestor sampling.

    Each draw updates the path by `conditional_filter`, then the parameters by a random walk given
    the path. The chains are exact for any N >= 2, and a few dozen particles are usually enough.
    The method needs the density of the transition and a classical resampler. A part of the state
    that has no noise, such as a known start, is recomputed for each proposal of the parameters.

    The arguments are those of `pmmh`, and `num_moves`: the number of Metropolis steps that the
    parameters take for each path.

    Reference:
        Lindsten, Jordan and Schon (2014), Particle Gibbs with ancestor sampling.
    """
    options = MCMCOptions(
        sampler="particle_gibbs",
        num_samples=num_samples,
        warmup_steps=warmup_steps,
        num_chains=num_chains,
        initial_params=initial_params,
        seed=seed,
        progress=progress,
        resume=resume,
        saved=read_bookmark(resume, "particle_gibbs"),
        settings={"num_moves": num_moves},
    )
    num_moves = check_count("num_moves", num_moves)
    priors = beside_data(priors, build, y, inputs)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, options.stream_name):
        problem = make_problem(priors, build, y, inputs, resume, options.saved)
        of_filter = {Property.CONDITIONABLE: why_not_conditionable(problem.example)}
        check_needs(before_any_path(_NEEDS), properties_of(problem.signature).updated(of_filter))
        num_paths = options.total_chains * (options.earlier_draws + num_samples)
        num_bytes = 2 * problem.signature.bytes_for(num_paths * problem.data.length)
        like = torch.empty(0, device=problem.signature.device)
        check_memory(num_bytes, like, "the sampled paths", "Ask for fewer samples or chains.")
        chains = draw_chains(
            options,
            problem,
            ranks,
            warm_up=partial(_warm_up, problem, num_moves),
            from_dict=GibbsState.from_dict,
            on_resume=lambda state: replace(state, walk=state.walk._replace(num_moves=num_moves)),
            draws=lambda state: state.draws(problem),
            record=partial(_record, Series(problem.rows(1), problem.signature_for(1))),
        )
    if chains.states is not None:
        warn_if_stuck(chains, problem)
    advice = "Run longer, or use more particles. If a path all but fixes the parameter, use pmmh."
    warn_of_poor_chains(chains, "particle Gibbs", advice)
    return chains


def _record(series: Series, state: "GibbsState") -> dict[str, State]:
    """Return the paths at the observations, with NaN past a unit's end."""
    paths = tree_map(lambda x: x[:, series.data.observed_rows], state.paths)
    if (ended := series.ended()) is not None:
        paths = nan_where_weights_vanish(paths, ~ended.transpose(0, 1))
    return {"states": paths}


class TunedRandomWalk(NamedTuple):
    """The random walk of the parameters, after warm-up.

    Attributes:
        step_factor: A square root of the covariance of a step, `(d, d)`.
        num_moves: The number of steps for each path.
    """

    step_factor: Tensor
    num_moves: int

    def step(self, points: Tensor) -> Tensor:
        """Draw a step for each point."""
        return torch.randn_like(points) @ self.step_factor.mT


@dataclass(frozen=True, eq=False)
class GibbsState:
    """The state of a batch of particle Gibbs chains between two draws, after warm-up.

    Attributes:
        points: The unconstrained parameters, `(chains, d)`.
        paths: The paths of the state, `(chains, T, *batch, *event)`. T counts sub-steps too.
        num_accepted: The sum over the draws of the fraction of steps accepted, `(chains,)`.
        walk: The random walk that warm-up has tuned.
        iteration: The number of draws since warm-up.
    """

    points: Tensor
    paths: State
    num_accepted: Tensor
    walk: TunedRandomWalk
    iteration: int = 0

    @property
    def acceptance_rate(self) -> Tensor:
        """The acceptance rate since warm-up, `(chains,)`."""
        return self.num_accepted / max(self.iteration, 1)

    def draws(self, problem: Problem) -> Iterator["GibbsState"]:
        """Yield the state after each further draw, without end."""
        state = self
        path = swap_time_and_chains(self.paths)
        sweeps = _sweeps(problem, self.points, path, self.walk.num_moves, self.walk.step)
        for points, path, acceptance_rate in sweeps:
            state = replace(
                state,
                points=points,
                paths=swap_time_and_chains(path),
                num_accepted=state.num_accepted + acceptance_rate,
                iteration=state.iteration + 1,
            )
            yield state

    def to_dict(self) -> dict[str, Any]:
        """Return the state as a dict for `Chains.bookmark`, from which a fit resumes."""
        return vars(self) | {"walk": self.walk._asdict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "GibbsState":
        """Invert `to_dict`."""
        fields: dict[str, Any] = saved | {"walk": TunedRandomWalk(**saved["walk"])}
        return cls(**fields)


def _warm_up(
    problem: Problem,
    num_moves: int,
    num_chains: int,
    num_steps: int,
    initial_params: Mapping[str, Array] | None,
) -> Generator[Tensor, None, GibbsState]:
    """Start the chains, and run them for `num_steps` while tuning their random walk.

    Given a path, the parameters vary less than in the posterior. So the steps, whose shape is the
    posterior's, are also scaled to an acceptance rate.
    """
    tuner = ProposalTuner(problem.space.draw(100)[:, None], fits_mixture=False)
    scale, counts = 1.0, itertools.count(1)

    def walk() -> TunedRandomWalk:
        return TunedRandomWalk(scale * tuner.proposals.step_factor[0], num_moves)

    def observe(points: Tensor, accepted: Tensor) -> None:
        nonlocal scale
        tuner.observe(points[:, None], accepted[:, None], is_independent=False)
        scale *= math.exp((float(accepted.float().mean()) - _TARGET_RATE) / next(counts) ** 0.5)

    with reporting_model_errors(problem):
        points, _ = problem.initial_points(num_chains, initial_params)
    path = _initial_path(problem, points)
    sweeps = _sweeps(problem, points, path, num_moves, lambda x: walk().step(x), observe)
    for _ in range(num_steps):
        points, path = next(sweeps)[:2]
        yield points
    num_accepted = torch.zeros_like(points[:, 0])
    return GibbsState(points, swap_time_and_chains(path), num_accepted, walk())


def _sweeps(
    problem: Problem,
    points: Tensor,
    path: State,
    num_moves: int,
    step: Callable[[Tensor], Tensor],
    observe: Callable[[Tensor, Tensor], None] | None = None,
) -> Iterator[tuple[Tensor, State, Tensor]]:
    """Yield the points, the path and the acceptance rate after each Gibbs sweep, without end.

    A sweep draws a new path, then takes `num_moves` random-walk Metropolis steps given that path.
    """
    updates = make_updates(problem, points, path, _NUM_CORNERS)
    while True:
        path = updates.redraw(points, path)
        num_accepted = torch.zeros_like(points[:, 0])
        for num_left in range(num_moves, 0, -2):
            corners = torch.cat([points, points + step(points)])
            corners = torch.cat([corners, corners + step(points).repeat(2, 1)])
            log_joints, paths = updates.follow(corners, repeat_chains(path, _NUM_CORNERS))
            scored = Scored(corners, log_joints + problem.log_prior_by_series(corners).sum(-1))
            rows, count = _walk_on_corners(scored, min(num_left, 2), observe)
            points, num_accepted = corners[rows], num_accepted + count
            at_corner = tree_map(partial(torch.index_select, dim=1, index=rows), paths)
            path = tree_where(count[None] > 0, at_corner, path)
        yield points, path, num_accepted / num_moves


def _walk_on_corners(
    corners: Scored, num_steps: int, observe: Callable[[Tensor, Tensor], None] | None
) -> tuple[Tensor, Tensor]:
    """Take up to two steps. Return the row at which each chain ends, and its accepted steps.

    Two steps can end only at the corners of a parallelogram, so one batch has scored them all. Its
    rows hold the starts, the first step alone, the second alone, and both.
    """
    num_chains = len(corners.points) // _NUM_CORNERS

    def score(rows: Tensor) -> Scored:
        return Scored(rows, corners.log_density[rows])

    end, num_accepted = metropolis_hastings(
        score(torch.arange(num_chains, device=corners.points.device)),
        lambda rows, step: (rows + (step + 1) * num_chains, 0.0),
        score,
        range(num_steps),
        observe and (lambda rows, accepted, _: observe(corners.points[rows], accepted)),
    )
    return end.points, num_accepted


def _initial_path(problem: Problem, points: Tensor) -> State:
    """Draw a path of nonzero probability for each chain. A small filter may need many tries."""
    path, found = None, None
    for _ in range(100):
        run = Run.of(problem.filter_at(points), problem.rows(len(points)), thorough=False)
        history = History(run, None, problem.warned)
        new_path = draw_paths(history, 1, "genealogy")
        has_weight = history.has_weight[None, None]
        path = new_path if path is None else tree_where(has_weight, new_path, path)
        found = has_weight if found is None else found | has_weight
        if found.all():
            path = tree_map(lambda x: x[:, 0], path)
            require_no_noise(_NEEDS, run, path)
            return path
    raise ValueError("found no path that explains the data; use more particles")
