"""Times torchsmc and its peers in one run, each case in a process of its own."""

import argparse
import json
import math
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import venv
from importlib.metadata import version
from pathlib import Path
from typing import Any

from . import cases

PEERS = {"particles": ["particles==0.4"], "smcx": ["smcx==2.1.0"]}
Result = dict[str, Any]


def python_for(library: str, folder: Path, device: str) -> str:
    """The interpreter that has a library. The peers need NumPy versions of their own."""
    if library not in PEERS:
        return sys.executable
    home = folder / f"{library}-{device}"
    python = str(home / "bin" / "python")
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        extra = ["jax[cuda13]"] if (library, device) == ("smcx", "cuda") else []
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS[library], *extra], check=True)
        (home / "ready").touch()
    return python


class Bench:
    def __init__(self, device: str, folder: Path) -> None:
        self.device, self.folder = device, folder

    def time(
        self, library: str, task: str = "filtering", cache: str = "", **arguments: Any
    ) -> Result:
        """A worker's result, or its last words under "crash"."""
        command = [python_for(library, self.folder, self.device), "-m", "benchmarks.worker"]
        command += [f"with_{library}", task, json.dumps(arguments | {"device": self.device})]
        environment = os.environ | ({"TORCHINDUCTOR_CACHE_DIR": cache} if cache else {})
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        if done.returncode:
            return {"crash": (done.stderr.strip().splitlines() or ["killed"])[-1]}
        result = json.loads(done.stdout.splitlines()[-1])
        return result | {"median": statistics.median(result["seconds"])}


def cell(result: Result, work: int) -> str:
    """Nanoseconds for a particle and step: the median, and the range."""
    if "crash" in result:
        return "crash"
    low, median, high = (f(result["seconds"]) / work * 1e9 for f in (min, statistics.median, max))
    return f"{median:.{median < 20:d}f} ({low:.0f}-{high:.0f})"


def agree(first: Result, second: Result) -> bool:
    """Whether two libraries' log-likelihoods are within their Monte Carlo error."""
    spread = math.sqrt(sum(statistics.variance(r["values"]) for r in (first, second)))
    return (
        abs(statistics.mean(first["values"]) - statistics.mean(second["values"]))
        < 5 * spread + 0.01
    )


def row(*cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(*names: str) -> None:
    print("", row(*names), row(*["---"] * len(names)), sep="\n")


def against_peers(bench: Bench) -> bool:
    names = ["particles", "smcx", "Pyro", "eager", "compiled"]
    head(
        "model",
        "particles",
        *(f"`{n}`" if n in PEERS else n for n in names),
        "eager ratio",
        "compiled ratio",
    )
    ratios, details, notes, sound = [], [], [], True
    for model in cases.MODELS:
        for label, size in cases.SIZES.items():
            results = [bench.time(peer, model=model, size=size) for peer in (*PEERS, "pyro")]
            best = min(result.get("median", math.inf) for result in results)
            results += [
                bench.time("torchsmc", model=model, size=size, compile=c) for c in (False, True)
            ]
            ratios.append([best / result.get("median", math.nan) for result in results[-2:]])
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
                    sound &= name not in ("eager", "compiled")
                elif (
                    name != "Pyro" and "crash" not in results[-1] and not agree(result, results[-1])
                ):
                    notes.append(f"{name} DISAGREES on {model}, {label}: {result['values']}")
                    sound = False
    eager, compiled = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    print(f"\nGeometric mean: eager {eager:.2f}, compiled {compiled:.2f}.", *notes, sep="\n")
    print("\nFirst call, and peak memory above that of the imports:")
    head("model", "size", *names)
    print(*details, sep="\n")
    return sound


def the_rest(bench: Bench) -> None:
    head("measure", "value")
    small = {"model": "volatility", "size": cases.SIZES["1,000"]}
    for model in ("volatility", "tracking"):
        with tempfile.TemporaryDirectory() as cache:
            case = small | {"model": model, "compile": True}
            cold, warm = (bench.time("torchsmc", cache=cache, **case)["first"] for _ in range(2))
        print(row(f"first call, {model}: empty cache; warm cache", f"{cold:.1f} s; {warm:.1f} s"))
    peaks = [
        bench.time("torchsmc", model="volatility", size=(100_000, n, 1))["memory"]
        for n in (100, 1000)
    ]
    print(
        row(
            "memory at 100,000 particles: 100 steps; 1,000 steps",
            "{:.0f} MB; {:.0f} MB".format(*peaks),
        )
    )
    for size in (cases.Size(1000, 500), cases.Size(100_000, 50)):
        pyro, ours = (
            bench.time("pyro", **small | {"size": size}, drop_in=d) for d in (False, True)
        )
        ratio = "Pyro crashed" if "crash" in pyro else f"{pyro['median'] / ours['median']:.2f}"
        print(row(f"Pyro's `SMCFilter` over ours, {size.particles:,} particles", ratio))
    smoothing = {"task": "smoothing", "num_particles": 1000, "steps": 100, "paths": 100}
    theirs, ours = (
        bench.time(library, **smoothing)["median"] for library in ("particles", "torchsmc")
    )
    print(row("backward simulation, `particles` over ours", f"{theirs / ours:.1f}"), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument(
        "--peers", type=Path, default=Path(".venv-peers"), help="for their environments"
    )
    parser.add_argument("--only", choices=["peers", "rest", "costs"])
    options = parser.parse_args()
    if options.device == "cuda":
        probe = "import torch; assert torch.cuda.is_available()"
        if subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode:
            parser.error("PyTorch finds no CUDA device")
    bench, sound = Bench(options.device, options.peers), True
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {options.device}, torch {version('torch')}"
    )
    if options.only in (None, "peers"):
        sound = against_peers(bench)
    if options.only in (None, "rest"):
        the_rest(bench)
    if options.only in (None, "costs"):
        subprocess.run([sys.executable, "-m", "benchmarks.costs", options.device], check=True)
    sys.exit(0 if sound else "torchsmc crashed, or the log-likelihoods disagree")


if __name__ == "__main__":
    main()
