"""Times whole tasks, each against what people would otherwise use."""

from typing import Any

from . import cases
from .bench import Bench, Result, agree, head, row

SMALL = {"num_particles": 200, "steps": 100}
LONG = {"num_particles": 1000, "steps": 500}
COLD_RUNS = 5  # Of each sampler, since one effective sample size is noisy.


class Table:
    """Prints a row for each task.

    Attributes:
        passed: Whether all the libraries have run and agreed.
    """

    def __init__(self, bench: Bench) -> None:
        head("task", "compared with", "its time", "torchsmc", "ratio")
        self.bench = bench
        self.passed = True

    def compare(
        self, job: str, peer: str, unit: str, pair: list[Result], works: tuple[float, float]
    ) -> None:
        """Print a row. Each median is divided by its number in `works`, to give it in `unit`."""
        if crashes := [result["crash"] for result in pair if "crash" in result]:
            self.passed = False
            print(row(job, peer, *crashes))
            return
        theirs, ours = (result["median"] / work for result, work in zip(pair, works, strict=True))
        times = (f"{time:.3g} {unit}" for time in (theirs, ours))
        print(row(job, peer, *times, f"{theirs / ours:.{1 + (theirs < ours)}f}"), flush=True)

    def prepared(self, peer: str, theirs: Result, module: str, task: str, **case: Any) -> None:
        """Print the row for the task of the row above, with a prepared filter."""
        pair = self.checked(task, [theirs, self.bench.time(module, task, prepared=True, **case)])
        self.compare("the same, prepared", peer, "ms", pair, (1e-3, 1e-3))

    def both(self, peer: str, task: str, **size: int) -> list[Result]:
        """Time the same task in a peer and in torchsmc."""
        return self.checked(task, [self.bench.time(x, task, **size) for x in (peer, "torchsmc")])

    def checked(self, task: str, pair: list[Result]) -> list[Result]:
        """Return `pair`, and record a failure if its two results disagree."""
        if not any("crash" in result for result in pair) and not agree(*pair):
            self.passed = False
            print(f"DISAGREEMENT on {task}: {[result['values'] for result in pair]}")
        return pair


def forward_jobs(bench: Bench) -> bool:
    """Time live data, simulators and fitting. Return whether the libraries ran and agreed."""
    table = Table(bench)
    compare, both = table.compare, table.both
    for size in (2000, 20_000):
        pair = both("numpy", "outbreak", num_particles=size)
        compare(f"binomial epidemic, N = {size:,}", "NumPy", "ms", pair, (1e-3, 1e-3))
        table.prepared("NumPy", pair[0], "torchsmc", "outbreak", num_particles=size)
    pair = both("pypomp", "endemic", num_particles=2000)
    compare("Euler scheme, N = 2,000", "`pypomp`", "ms", pair, (1e-3, 1e-3))
    table.prepared("`pypomp`", pair[0], "torchsmc", "endemic", num_particles=2000)
    compare("Euler scheme, first call", "`pypomp`", "s", _first_calls(pair), (1, 1))
    plain, fit = pair[1], {"num_particles": 2000, "iterations": 50}
    pair = [bench.time(library, "fitting", **fit) for library in ("pypomp", "torchsmc")]
    compare("Euler scheme, one iteration of IF2", "`pypomp`", "ms", pair, (0.05, 0.05))
    compare(
        "Euler scheme, one iteration of IF2",
        "one torchsmc filter run",
        "ms",
        [plain, pair[1]],
        (1e-3, 0.05),
    )
    for size in (100, 1000):
        pair = both("numpy", "online", num_particles=size, steps=20_000)
        compare(f"one online `update` and `mean`, N = {size:,}", "NumPy", "µs", pair, (0.02, 0.02))
        pair = both("numpy", "online", num_particles=size, steps=1500)
        compare(
            f"`online()` and 1,500 such updates, N = {size:,}", "NumPy", "ms", pair, (1e-3, 1e-3)
        )
    draws = {"particles": 200, "torchsmc": 4000}
    pair = [bench.time(library, "pmmh", draws=count, **SMALL) for library, count in draws.items()]
    compare("one PMMH draw, N = 200, T = 100", "`particles`", "ms", pair, (0.2, 4))

    pair = [bench.time("torchsmc", "new_filter", compile=c, **SMALL) for c in (False, True)]
    compare(
        "building and running a new model and filter, N = 200, T = 100",
        "eager torchsmc",
        "ms",
        pair,
        (1e-3, 1e-3),
    )
    for name, resampler in (("I-SIR", "independent"), ("I-SIR-w", "independent_weighted")):
        case = {"model": "volatility", "size": cases.Size(1000, 100), "resampler": resampler}
        pair = [bench.time("torchsmc", compile=c, **case) for c in (False, True)]
        compare(f"one candidate of {name}, N = 1,000", "eager torchsmc", "ns", pair, (0.1, 0.1))
    return table.passed


def backward_jobs(bench: Bench) -> bool:
    """Time gradients, smoothers and Pyro's workflows."""
    table = Table(bench)
    by_hand = bench.time("jax", "value_and_gradient", **LONG)
    for gradient in ("auto", "pathwise"):
        ours = bench.time("gradients", "value_and_gradient", gradient=gradient, **LONG)
        pair = table.checked(gradient, [by_hand, ours])
        job = f'log-likelihood and `"{gradient}"` gradient, N = 1,000, T = 500'
        table.compare(job, "JAX", "ms", pair, (1e-3, 1e-3))
        table.prepared("JAX", by_hand, "gradients", "value_and_gradient", gradient=gradient, **LONG)
        table.compare("the same, not prepared, first call", "JAX", "s", _first_calls(pair), (1, 1))

    pair = [bench.time("smoothers", "smoothing", paths=count, **LONG) for count in (0, 100)]
    table.compare('`smooth(method="mcmc")`, 100 paths', "filtering alone", "ms", pair, (1e-3, 1e-3))
    pair = [
        bench.time("torchsmc", "pmmh", draws=2000, **SMALL),
        bench.time("smoothers", "particle_gibbs", draws=2000, **SMALL),
    ]
    table.compare("one draw of particle Gibbs", "`learning.pmmh`", "ms", pair, (2, 2))
    pair = [bench.time("programs", "pmmh", draws=2000, in_pyro=x, **SMALL) for x in (False, True)]
    table.compare("one draw of Pyro's `PMMH`", "`learning.pmmh`, one chain", "ms", pair, (2, 2))
    pair = [bench.time("programs", "svi", iterations=10, compile=c, **SMALL) for c in (False, True)]
    table.compare("one SVI step, N = 200, T = 100", "eager torchsmc", "ms", pair, (0.01, 0.01))
    pair[1] = bench.time("programs", "svi", iterations=10, compile=True, prepared=True, **SMALL)
    table.compare("one SVI step, prepared", "eager torchsmc", "ms", pair, (0.01, 0.01))
    return table.passed


def fitting_jobs(bench: Bench) -> bool:
    """Time effective draws, including warm-up and compilation, and the ensemble filter."""
    table = Table(bench)
    theirs, ours = [], []
    for offset in range(COLD_RUNS):
        case = {"once": True, "steps": 1000, "offset": offset}
        theirs.append(bench.time("numpyro", "effective_draws", **case))
        ours.append(bench.time("pmmh", "effective_draws", num_particles=256, **case))
    pair = [_for_one_draw(theirs), _for_one_draw(ours)]
    table.compare("one effective draw, T = 1,000", "NumPyro's NUTS", "ms", pair, (1e-3, 1e-3))
    for size, local in ((40, False), (10, True)):
        case = {"num_particles": size, "steps": 1000, "local": local}
        pair = [bench.time(library, "lorenz", **case) for library in ("dapper", "ensemble")]
        job = f"one step on Lorenz-96, ensemble of {size}{', localised' if local else ''}"
        table.compare(job, "DAPPER", "ms", pair, (1, 1))
    return table.passed


def _for_one_draw(runs: list[Result]) -> Result:
    """Return the total seconds of some runs, divided by their total effective draws."""
    if crashes := [run for run in runs if "crash" in run]:
        return crashes[0]
    return {"median": sum(run["first"] for run in runs) / sum(run["values"][0] for run in runs)}


def _first_calls(pair: list[Result]) -> list[Result]:
    return [result | {"median": result.get("first")} for result in pair]
