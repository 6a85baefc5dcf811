"""Particle Gibbs with ancestor sampling."""

from collections.abc import Mapping

from torch import Tensor
from torch.distributions import Distribution

from ..engine.run import Run
from ..smoothing.history import History
from ..smoothing.paths import draw_paths, require_density
from ..tensors.arrays import Array, Inputs
from ..tensors.checks import count, fits_in_memory
from ..tensors.progress import progress_bar
from ..tensors.tree import State, select, stack, tree_map
from .conditional import require_conditionable
from .halves import halves_of
from .mixing import check_mixing
from .posterior import Chains
from .problem import Build, Problem, sampling
from .verdict import blaming_the_model
from .walk import RandomWalk, accepts


def particle_gibbs(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Array,
    *,
    num_samples: int = 1000,
    warmup_steps: int = 500,
    num_chains: int = 4,
    num_moves: int = 2,
    initial_params: Mapping[str, Array] | None = None,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Chains:
    """Sample parameters and states in turn: `conditional_filter`, then a walk given the path.

    It is exact for any N >= 2, and a few dozen particles usually do. It needs the density of the
    transition and a classical resampler. The arguments are those of `pmmh`, and `num_moves`: how
    many Metropolis steps the parameters take for each path.

    Reference:
        Lindsten, Jordan and Schon (2014), Particle Gibbs with ancestor sampling.
    """
    steps = count("warmup_steps", warmup_steps, least=0) + count("num_samples", num_samples)
    moves, chains = count("num_moves", num_moves), count("num_chains", num_chains)
    with sampling(priors, seed, "particle_gibbs"):
        problem = Problem(priors, build, y, inputs)
        require_conditionable(problem.example)
        require_density(problem.layout, "particle Gibbs")
        walk = RandomWalk(problem.space.draw(100), warmup_steps * moves, target=0.3)
        with blaming_the_model(problem):
            points = problem.starts(chains, initial_params)[0]
        kept = []
        needed = 2 * problem.layout.bytes_for(chains * num_samples * problem.data.length)
        fits_in_memory(needed, points, "the sampled paths", "Ask for fewer samples or chains.")
        path = _first_path(problem, points)
        halves = halves_of(problem, points, path)
        prior = problem.space.log_prior(points)
        with progress_bar(steps, progress, "particle Gibbs") as bar:
            for step in range(steps):
                path = halves.redraw(points, path)
                current = halves.log_joint(points, path) + prior
                for _ in range(moves):
                    proposal = walk.propose(points)
                    new_prior = problem.space.log_prior(proposal)
                    proposed = halves.log_joint(proposal, path) + new_prior
                    accepted = accepts(proposed - current)
                    points = proposal.where(accepted[:, None], points)
                    current = proposed.where(accepted, current)
                    prior = new_prior.where(accepted, prior)
                    walk.observe(points, accepted)
                if step >= warmup_steps:
                    kept.append({"points": points, "path": path})
                bar.update()
    draws = stack(kept)
    samples = problem.space.parameters(draws["points"].transpose(0, 1))
    check_mixing(samples, "particle Gibbs", "Run longer, or use more particles or pmmh.")
    return Chains(
        samples=samples,
        acceptance_rate=walk.acceptance_rate,
        states=tree_map(lambda x: x.movedim(2, 0), draws["path"]),
        columns=problem.data.columns,
    )


def _first_path(problem: Problem, points: Tensor) -> State:
    """A path of nonzero probability for each chain. A small filter may need several tries."""
    path, found = None, None
    for _ in range(100):
        run = Run.of(problem.filter_at(points), problem.rows(len(points)), remark=False)
        history = History(run, None, problem.said)
        new, alive = draw_paths(history, 1, "genealogy"), history.alive[None, None]
        path = new if path is None else select(alive, new, path)
        found = alive if found is None else found | alive
        if found.all():
            return tree_map(lambda x: x[:, 0], path)
    raise ValueError("found no path that explains the data; use more particles")
