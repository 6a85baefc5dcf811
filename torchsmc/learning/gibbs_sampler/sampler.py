"""Particle Gibbs with ancestor sampling."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...engine.run import Run
from ...smoothing.history import History
from ...smoothing.paths import draw_paths, require_density
from ...tensors.arrays import Array, Inputs, Observations
from ...tensors.checks import check_count, check_memory
from ...tensors.progress import ProgressBar
from ...tensors.pytree import State, tree_map, tree_where
from ..distributed.ranks import Ranks
from ..final_checks import blaming_the_model
from ..mcmc.loop import Request, draw_chains, remark
from ..mcmc.random_walk import RandomWalk, accepts
from ..problem import Build, Problem
from ..results import Chains
from ..resuming import problem_after
from .conditional_smc import require_conditionable
from .updates import halves_of, repeated

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_CORNERS = 4


def particle_gibbs(
    priors: Mapping[str, Distribution],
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
    """Sample parameters and states in turn: `conditional_filter`, then a walk given the path.

    It is exact for any N >= 2, and a few dozen particles usually do. It needs the density of the
    transition and a classical resampler. The arguments are those of `pmmh`, and `num_moves`: how
    many Metropolis steps the parameters take for each path.

    Reference:
        Lindsten, Jordan and Schon (2014), Particle Gibbs with ancestor sampling.
    """
    request = Request(
        sampler="particle_gibbs",
        num_samples=num_samples,
        warmup_steps=warmup_steps,
        num_chains=num_chains,
        initial_params=initial_params,
        seed=seed,
        progress=progress,
        resume=resume,
    )
    moves = check_count("num_moves", num_moves)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, request.purpose):
        problem = problem_after(resume, priors, build, y, inputs)
        require_conditionable(problem.example)
        require_density(problem.signature, "particle Gibbs")
        paths = request.chains * (request.earlier_draws + num_samples)
        needed = 2 * problem.signature.bytes_for(paths * problem.data.length)
        like = torch.empty(0, device=problem.signature.device)
        check_memory(needed, like, "the sampled paths", "Ask for fewer samples or chains.")
        chains = draw_chains(
            request,
            problem,
            ranks,
            partial(_warm_up, moves),
            keep=lambda state: {"states": state.paths},
            refit=lambda state: replace(state, walk=state.walk._replace(moves=moves)),
        )
    remark(chains, "particle Gibbs", "Run longer, or use more particles or pmmh.")
    return chains


class TunedWalk(NamedTuple):
    """`factor` is a root of the covariance of a step, of which `moves` are taken for each path."""

    factor: Tensor
    moves: int

    def step(self, points: Tensor) -> Tensor:
        """One for each point."""
        return torch.randn_like(points) @ self.factor.mT


@dataclass(frozen=True, eq=False)
class GibbsChains:
    """Chains of particle Gibbs between two draws, after warm-up.

    Attributes:
        points: Where they are, `(chains, d)`.
        paths: Their states, `(chains, T, *batch, *event)`.
        accepted: The sum over their draws of the share of steps that were accepted, `(chains,)`.
        walk: What warm-up has tuned.
        turn: How many draws have been made.
    """

    points: Tensor
    paths: State
    accepted: Tensor
    walk: TunedWalk
    turn: int = 0

    @property
    def acceptance_rate(self) -> Tensor:
        """Since warm-up, `(chains,)`."""
        return self.accepted / max(self.turn, 1)

    def draws(self, problem: Problem) -> Iterator["GibbsChains"]:
        """The chains after each further draw, without end."""
        state = self
        walk = self.walk
        sweeps = _sweeps(problem, self.points, _swapped(self.paths), walk.moves, walk.step)
        for points, path, share in sweeps:
            state = replace(
                state,
                points=points,
                paths=_swapped(path),
                accepted=state.accepted + share,
                turn=state.turn + 1,
            )
            yield state


def _warm_up(
    moves: int,
    problem: Problem,
    chains: int,
    steps: int,
    start: Mapping[str, Array] | None,
    bar: ProgressBar,
) -> GibbsChains:
    """Chains that have taken that many steps, in which they tuned their walk."""
    walk = RandomWalk(problem.space.draw(100), steps * moves, target=0.3)
    with blaming_the_model(problem):
        points = problem.starts(chains, start)[0]
    path = _first_path(problem, points)
    sweeps = _sweeps(problem, points, path, moves, walk.step, walk.observe)
    for _ in range(steps):
        points, path = next(sweeps)[:2]
        bar.update()
    accepted = torch.zeros_like(points[:, 0])
    tuned = TunedWalk(walk.scale * walk.factor, moves)
    return GibbsChains(points, _swapped(path), accepted, tuned)


def _sweeps(
    problem: Problem,
    points: Tensor,
    path: State,
    moves: int,
    step: Callable[[Tensor], Tensor],
    observe: Callable[[Tensor, Tensor], None] | None = None,
) -> Iterator[tuple[Tensor, State, Tensor]]:
    """The points, the path and the share of steps that were accepted, after each sweep.

    Two steps of the walk can lead only to the corners of a parallelogram, so one batch serves both.
    """
    halves = halves_of(problem, points, path, _CORNERS)
    chains = torch.arange(len(points), device=points.device)
    while True:
        path = halves.redraw(points, path)
        paths = repeated(path, _CORNERS)
        taken = torch.zeros_like(points[:, 0])
        for done in range(0, moves, 2):
            corners = torch.cat([points, points + step(points)])
            corners = torch.cat([corners, corners + step(points).repeat(2, 1)])
            heights = halves.log_joint(corners, paths) + problem.space.log_prior(corners)
            here = chains
            for stride in (len(chains), 2 * len(chains))[: moves - done]:
                accepted = accepts(heights[here + stride] - heights[here])
                here = here + stride * accepted
                points = corners[here]
                taken = taken + accepted
                if observe is not None:
                    observe(points, accepted)
        yield points, path, taken / moves


def _swapped(path: State) -> State:
    """From time first to the chains first, or back."""
    return tree_map(lambda x: x.transpose(0, 1).contiguous(), path)


def _first_path(problem: Problem, points: Tensor) -> State:
    """A path of nonzero probability for each chain. A small filter may need several tries."""
    path, found = None, None
    for _ in range(100):
        run = Run.of(problem.filter_at(points), problem.rows(len(points)), thorough=False)
        history = History(run, None, problem.said)
        new, alive = draw_paths(history, 1, "genealogy"), history.alive[None, None]
        path = new if path is None else tree_where(alive, new, path)
        found = alive if found is None else found | alive
        if found.all():
            return tree_map(lambda x: x[:, 0], path)
    raise ValueError("found no path that explains the data; use more particles")
