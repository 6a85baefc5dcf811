"""Independent resampling on all the ranks against one of them, each with one thread.

torchrun --nproc-per-node=2 --master-addr=127.0.0.1 -m benchmarks.ranks
"""

import statistics
import time
from typing import Any

import torch
import torch.distributed as dist

import torchsmc

from .with_torchsmc import Volatility, series

SIZE, STEPS, RUNS = 4000, 4, 9


def main() -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    y = series("volatility", STEPS, "cpu")

    def timed(group: Any, takes_part: bool) -> float:
        pf = torchsmc.BootstrapFilter(
            Volatility(), SIZE, resampler=torchsmc.IndependentResampler(group=group)
        )
        dist.barrier()
        start = time.perf_counter()
        if takes_part:
            pf.log_likelihood(y)
        dist.barrier()
        return time.perf_counter() - start

    ways = [(None, dist.get_rank() == 0), (dist.group.WORLD, True), (None, True)]
    rounds = [[timed(*way) for way in ways] for _ in range(RUNS)]
    if dist.get_rank() == 0:
        gain = statistics.median(one / shared for one, shared, _ in rounds)
        # Ranks that each run the whole filter, and send nothing, show what the machine allows.
        best = statistics.median(dist.get_world_size() * one / apart for one, _, apart in rounds)
        print(f"speed-up {gain:.2f}; with no communication at all, {best:.2f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
