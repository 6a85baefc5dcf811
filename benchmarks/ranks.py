"""Times distributed fits against as many independent processes, each with one thread.

torchrun --nproc-per-node=2 --master-addr=127.0.0.1 -m benchmarks.ranks [JOB ...]
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributions import LogNormal, Uniform

import torchsmc
from torchsmc import learning
from torchsmc.models import StochasticVolatility

from .with_torchsmc import Volatility, series

PRIORS = {"phi": Uniform(0.0, 1.0), "sigma": LogNormal(-1.0, 0.5)}

Group = dist.ProcessGroup | None


def builder(size: int) -> Callable[[dict[str, Tensor]], torchsmc.ParticleFilter]:
    def build(parameters: dict[str, Tensor]) -> torchsmc.ParticleFilter:
        model = StochasticVolatility(-1.0, **parameters)
        return torchsmc.BootstrapFilter(model, size, compile=True)

    return build


def fit(job: str, y: Tensor, group: Group, seed: int) -> None:
    """Run one fit. Each rank has the same amount of work with a group as without one."""
    ranks = 1 if group is None else group.size()
    common = {"y": y, "group": group, "seed": seed + 1000 * dist.get_rank(), "progress": False}
    chains = {"num_chains": 4 * ranks, "warmup_steps": 200, "num_samples": 400}
    if job == "pmmh":
        learning.pmmh(PRIORS, builder(400), **chains, **common)
    elif job == "particle_gibbs":
        learning.particle_gibbs(PRIORS, builder(50), **chains, **common)
    elif job == "smc2":
        learning.smc2(PRIORS, builder(300), num_samples=500 * ranks, **common)
    elif job == "iterated_filtering":
        learning.iterated_filtering(PRIORS, builder(300), num_starts=12 * ranks, **common)
    else:
        values = torch.linspace(0.1, 1.0, 10 * ranks)
        learning.profile("sigma", values, PRIORS, builder(200), **common)


def seconds(work: Callable[[], object]) -> float:
    """Return the time until the last rank has finished `work`."""
    dist.barrier()
    start = time.perf_counter()
    work()
    dist.barrier()
    return time.perf_counter() - start


def time_fit(job: str, rounds: int) -> str:
    y = series("volatility", 100, "cpu")
    fit(job, y[:10], None, 0)  # It loads the kernel.
    together, apart = [], []
    for seed in range(rounds):
        together.append(seconds(partial(fit, job, y, dist.group.WORLD, seed)))
        apart.append(seconds(partial(fit, job, y, None, seed)))
    ratios = sorted(alone / shared for alone, shared in zip(apart, together, strict=True))
    return (
        f"{statistics.median(together):.2f} s together, {statistics.median(apart):.2f} s apart; "
        f"{statistics.median(ratios):.2f} of their speed ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    )


def time_rows(rounds: int) -> str:
    """Time independent resampling on all the ranks, against one rank alone."""
    y = series("volatility", 4, "cpu")

    def timed(group: Group, takes_part: bool) -> float:
        resampler = torchsmc.IndependentResampler(group=group)
        pf = torchsmc.BootstrapFilter(Volatility(), 4000, resampler=resampler)
        return seconds(lambda: takes_part and pf.log_likelihood(y))

    ways = [(None, dist.get_rank() == 0), (dist.group.WORLD, True), (None, True)]
    times = [[timed(*way) for way in ways] for _ in range(rounds)]
    gain = statistics.median(one / shared for one, shared, _ in times)
    # Ranks that each run the whole filter, and send nothing, show what the machine allows.
    best = statistics.median(dist.get_world_size() * one / apart for one, _, apart in times)
    return f"speed-up {gain:.2f}; with no communication at all, {best:.2f}"


def main() -> None:
    jobs = ["pmmh", "particle_gibbs", "smc2", "iterated_filtering", "profile", "rows"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=jobs, help=f"any of {', '.join(jobs)}")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(jobs):
        parser.error(f"there is no job {unknown.pop()}; choose from {', '.join(jobs)}")
    warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
    warnings.filterwarnings("ignore", "the interval of")
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    for job in options.jobs:
        found = time_rows(options.rounds) if job == "rows" else time_fit(job, options.rounds)
        if dist.get_rank() == 0:
            print(f"{job}: {found}", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
