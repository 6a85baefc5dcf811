"""Runs a case of any library in a process of its own, and prints tables."""

import json
import math
import os
import statistics
import subprocess
import sys
import venv
from pathlib import Path
from typing import Any

PEERS = {
    "particles": ["particles==0.4"],
    "smcx": ["smcx==2.1.0"],
    "pypomp": ["pypomp==1.1.0"],
    "numpyro": ["numpyro==0.22.0", "arch"],
    "dapper": ["dapper==1.7.1"],
}
Result = dict[str, Any]


def python_for(library: str, folder: Path, device: str) -> str:
    """Return the interpreter that has `library`. The peers need their own NumPy versions."""
    library = "smcx" if library == "jax" else library  # smcx installs JAX.
    if library not in PEERS:
        return sys.executable
    home = folder.absolute() / f"{library}-{device}"
    python = str(home / "bin" / "python")
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        extra = (
            ["jax[cuda13]"] if library not in ("particles", "dapper") and device == "cuda" else []
        )
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS[library], *extra], check=True)
        (home / "ready").touch()
    return python


class Bench:
    def __init__(self, device: str, folder: Path) -> None:
        self.device, self.folder = device, folder

    def time(
        self,
        library: str,
        task: str = "filtering",
        cache: str = "",
        once: bool = False,
        **arguments: Any,
    ) -> Result:
        """Return a worker's result, or its last error line under "crash".

        With `once`, only the first run is timed.
        """
        command = [python_for(library, self.folder, self.device), "-m", "benchmarks.worker"]
        command += [f"with_{library}", task, json.dumps(arguments | {"device": self.device})]
        command += ["once"] * once
        environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        if done.returncode:
            return {"crash": (done.stderr.strip().splitlines() or ["killed"])[-1]}
        result = json.loads(done.stdout.splitlines()[-1])
        return result | {"median": statistics.median(result["seconds"] or [result["first"]])}


def cell(result: Result, work: int) -> str:
    """Format the nanoseconds per particle per step: the median, and the range."""
    if "crash" in result:
        return "crash"
    low, median, high = (f(result["seconds"]) / work * 1e9 for f in (min, statistics.median, max))
    return f"{median:.{median < 20:d}f} ({low:.0f}-{high:.0f})"


def agree(first: Result, second: Result) -> bool:
    """Return whether two libraries' log-likelihoods agree within their Monte Carlo error."""
    spread = math.sqrt(sum(statistics.variance(r["values"]) for r in (first, second)))
    return (
        abs(statistics.mean(first["values"]) - statistics.mean(second["values"]))
        < 5 * spread + 0.01
    )


def row(*cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(*names: str) -> None:
    print("", row(*names), row(*["---"] * len(names)), sep="\n")
