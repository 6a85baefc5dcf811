"""Times torchsmc and its peers, and prints the tables of docs/performance.md."""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from . import jobs
from .bench import Bench

Section = Callable[[Bench], None]


def script(*arguments: str, tiny: tuple[str, ...] = ("--size", "tiny")) -> Section:
    """Return a section that runs `python -m` with these arguments, and prints its own tables."""

    def section(bench: Bench) -> None:
        bench.end_table()
        print(flush=True)
        command = [sys.executable, "-m", *arguments, *(tiny if bench.is_tiny else ())]
        if subprocess.run(command).returncode:
            bench.problems.append(f"{' '.join(arguments)} failed")

    return section


_TWO_RANKS = ("torch.distributed.run", "--master-addr=127.0.0.1", "--nproc-per-node=2", "-m")

SECTIONS: dict[str, Section] = {
    "peers": jobs.peers,
    "simulators": jobs.simulators,
    "gradients": jobs.gradients,
    "samplers": jobs.samplers,
    "fits": jobs.fits,
    "marginal": script("benchmarks.marginal"),
    "backtests": script("benchmarks.backtests"),
    "times": script("benchmarks.times"),
    "first-calls": jobs.first_calls,
}
ON_REQUEST: dict[str, Section] = {
    "options": jobs.options,
    "proposals": script("benchmarks.proposals"),
    "choosing": script("benchmarks.choosing"),
    "blocks": script("benchmarks.blocks"),
    "ranks": script(*_TWO_RANKS, "benchmarks.ranks", tiny=()),
}


def main() -> None:
    sections = SECTIONS | ON_REQUEST
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument(
        "--peers", type=Path, default=Path(".venv-peers"), help="folder for the peers' environments"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=sections,
        default=list(SECTIONS),
        help=f"the sections to run; by default {', '.join(SECTIONS)}",
    )
    parser.add_argument("--tiny", action="store_true", help="only check that the cases run")
    options = parser.parse_args()
    if options.device == "cuda":
        probe = "import torch; assert torch.cuda.is_available()"
        if subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode:
            parser.error("PyTorch finds no CUDA device")

    machine = f"{platform.machine()}, {os.cpu_count()} cores, {options.device}"
    print(f"{machine}, PyTorch {version('torch')}, Numba {version('numba')}", flush=True)
    bench, durations = Bench(options.device, options.peers, options.tiny), []
    try:
        for name in options.only:
            began = time.perf_counter()
            sections[name](bench)
            bench.close()
            durations.append(f"{name} {time.perf_counter() - began:.0f} s")
    finally:
        bench.close()
        print(f"\nThe sections took: {', '.join(durations)}.", *bench.problems, sep="\n")
    sys.exit(bool(bench.problems))


if __name__ == "__main__":
    main()
