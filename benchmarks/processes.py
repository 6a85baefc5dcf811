"""Starts the workers, each in the environment that its library needs."""

import json
import os
import subprocess
import sys
import threading
import venv
from pathlib import Path

from .worker import Reply

PEERS = {
    "particles": ["particles==0.4"],
    "smcx": ["smcx==2.1.0"],
    "pypomp": ["pypomp==1.1.0"],
    "numpyro": ["numpyro==0.22.0", "arch"],
    "dapper": ["dapper==1.7.1"],
}
TIME_LIMIT = 180  # In seconds, for one request.


def environment_of(library: str) -> str:
    """Return a name that is equal for the libraries that can share a process."""
    if library == "jax":  # smcx installs it.
        return "smcx"
    is_apart = library in PEERS or library == "pyro"  # `with_pyro` changes global settings.
    return library if is_apart else "torchsmc"


def python_for(environment: str, folder: Path, device: str) -> str:
    """Return an environment's interpreter. A peer is installed apart, for its own NumPy."""
    if environment not in PEERS:
        return sys.executable
    home = folder.absolute() / f"{environment}-{device}"
    python = str(home / "bin" / "python")
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        uses_gpu = device == "cuda" and environment not in ("particles", "dapper")
        packages = PEERS[environment] + ["jax[cuda13]"] * uses_gpu
        subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True)
        (home / "ready").touch()
    return python


class Worker:
    """A running `benchmarks.worker`, with any further environment variables."""

    def __init__(self, python: str, **variables: str) -> None:
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would take most of a GPU.
        self._process = subprocess.Popen(
            [python, "-m", "benchmarks.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=os.environ | variables,
        )
        self.has_ended = False

    def ask(self, *request: object) -> Reply:
        """Return the reply to a request, which has a "failure" if there is no result."""
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        limit = threading.Timer(TIME_LIMIT, self._process.kill)
        limit.start()
        try:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            self.close()
            return {"failure": f"its process ended, or took over {TIME_LIMIT} s"}
        finally:
            limit.cancel()

    def close(self) -> None:
        """End the process. Closing its input lets it end any processes of its own."""
        if not self.has_ended:
            self.has_ended = True
            try:
                self._process.communicate(timeout=10)
            except (subprocess.TimeoutExpired, OSError):
                self._process.kill()
                self._process.wait()
