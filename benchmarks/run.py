"""Times torchsmc and its peers in one run, each case in a process of its own."""

import argparse
import math
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from . import cases
from .bench import PEERS, Bench, agree, cell, head, row
from .jobs import backward_jobs, fitting_jobs, forward_jobs


def against_peers(bench: Bench) -> bool:
    names = ["particles", "smcx", "Pyro", "eager", "compiled", "prepared"]
    head(
        "model",
        "N",
        *(f"`{n}`" if n in PEERS else n for n in names),
        "eager ratio",
        "compiled ratio",
        "prepared ratio",
    )
    ratios, details, notes, passed = [], [], [], True
    for model in cases.MODELS:
        for label, size in cases.SIZES.items():
            results = [
                bench.time(peer, model=model, size=size) for peer in ("particles", "smcx", "pyro")
            ]
            best = min(result.get("median", math.inf) for result in results)
            results += [
                bench.time("torchsmc", model=model, size=size, compile=c) for c in (False, True)
            ]
            results += [bench.time("torchsmc", model=model, size=size, compile=True, prepared=True)]
            ratios.append([best / result.get("median", math.nan) for result in results[-3:]])
            times = (cell(result, math.prod(size)) for result in results)
            print(row(model, label, *times, *(f"{ratio:.2f}" for ratio in ratios[-1])), flush=True)
            costs = (
                "crash" if "crash" in r else f"{r['first']:.1f} s, {r['memory']:.0f} MB"
                for r in results
            )
            details.append(row(model, label, *costs))
            for name, result in zip(names, results, strict=True):
                if "crash" in result:
                    notes.append(f"{name} crashed on {model}, {label}: {result['crash']}")
                    passed &= name not in names[-3:]
                elif (
                    name != "Pyro" and "crash" not in results[-1] and not agree(result, results[-1])
                ):
                    notes.append(f"{name} DISAGREES on {model}, {label}: {result['values']}")
                    passed = False
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    summary = "\nGeometric mean: eager {:.2f}, compiled {:.2f}, prepared {:.2f}."
    print(summary.format(*means), *notes, sep="\n")
    print("\nFirst call, and peak memory above that of the imports:")
    head("model", "N", *names)
    print(*details, sep="\n")
    return passed


def other_measures(bench: Bench) -> None:
    head("measure", "value")
    small = {"model": "volatility", "size": cases.SIZES["1,000"]}
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            bench.time("torchsmc", cache=cache, compile=True, **small | {"model": model})["first"]
            for model in ("volatility", "tracking")
        )
    print(
        row(
            "first call: on a machine; of a new model in a new process",
            f"{cold:.1f} s; {warm:.1f} s",
        )
    )
    peaks = [
        bench.time("torchsmc", model="volatility", size=(100_000, n, 1), compile=True)["memory"]
        for n in (100, 3000)
    ]
    print(
        row(
            "memory at 100,000 particles: 100 steps; 3,000 steps",
            "{:.0f} MB; {:.0f} MB".format(*peaks),
        )
    )
    for size in (cases.Size(1000, 500), cases.Size(100_000, 50)):
        pyro, ours = (
            bench.time("pyro", **small | {"size": size}, drop_in=d) for d in (False, True)
        )
        ratio = "Pyro crashed" if "crash" in pyro else f"{pyro['median'] / ours['median']:.2f}"
        print(row(f"Pyro's `SMCFilter` over torchsmc's, {size.particles:,} particles", ratio))
    smoothing = {"task": "smoothing", "num_particles": 1000, "steps": 100, "paths": 100}
    theirs, ours = (
        bench.time(library, **smoothing)["median"] for library in ("particles", "torchsmc")
    )
    print(row("backward simulation, `particles` over torchsmc", f"{theirs / ours:.1f}"), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument(
        "--peers", type=Path, default=Path(".venv-peers"), help="folder for the peers' environments"
    )
    sections = ["peers", "jobs", "backward", "fits", "fivo", "ranks", "rest", "costs"]
    parser.add_argument("--only", choices=sections)
    options = parser.parse_args()
    if options.device == "cuda":
        probe = "import torch; assert torch.cuda.is_available()"
        if subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode:
            parser.error("PyTorch finds no CUDA device")
    bench, passed = Bench(options.device, options.peers), True
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {options.device}, torch {version('torch')}"
    )
    if options.only in (None, "peers"):
        passed = against_peers(bench)
    if options.only in (None, "jobs"):
        passed &= forward_jobs(bench)
    if options.only in (None, "backward"):
        passed &= backward_jobs(bench)
        subprocess.run([sys.executable, "-m", "benchmarks.with_gradients"], check=True)
    if options.only in (None, "fits"):
        passed &= fitting_jobs(bench)
    if options.only in (None, "fivo"):
        passed &= not subprocess.run([sys.executable, "-m", "benchmarks.fivo"]).returncode
    if options.only in (None, "ranks"):
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
        subprocess.run([*torchrun, "--nproc-per-node=2", "-m", "benchmarks.ranks"], check=True)
    if options.only in (None, "rest"):
        other_measures(bench)
    if options.only in (None, "costs"):
        subprocess.run([sys.executable, "-m", "benchmarks.costs", options.device], check=True)
    sys.exit(0 if passed else "torchsmc crashed, or the log-likelihoods disagree")


if __name__ == "__main__":
    main()
