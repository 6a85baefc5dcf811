"""Independent resampling on all the ranks against one of them, each with one thread.

torchrun --nproc-per-node=2 --master-addr=127.0.0.1 -m benchmarks.ranks
"""

import statistics
import time

import torch
import torch.distributed as dist

import torchsmc

from .with_torchsmc import Volatility, series

SIZE, STEPS, RUNS = 4000, 6, 5


def main() -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    y, seconds = series("volatility", STEPS, "cpu"), {None: [], dist.group.WORLD: []}
    for _ in range(RUNS):
        for group, times in seconds.items():
            resampler = torchsmc.IndependentResampler(group=group)
            dist.barrier()
            start = time.perf_counter()
            if group is not None or dist.get_rank() == 0:
                torchsmc.BootstrapFilter(Volatility(), SIZE, resampler=resampler).log_likelihood(y)
            times.append((time.perf_counter() - start) / STEPS)
    if dist.get_rank() == 0:
        one, many = map(statistics.median, seconds.values())
        print(f"a step on one rank {one:.3f} s, on all {many:.3f} s: {one / many:.2f}x")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
