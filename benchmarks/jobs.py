"""Live data, simulators and fitting, each beside what people would otherwise use."""

from . import cases
from .bench import Bench, Result, agree, head, row


def real_jobs(bench: Bench) -> bool:
    """Print the table, and return whether the libraries ran and agreed."""
    head("job", "beside", "theirs", "ours", "ratio")
    sound = True

    def compare(
        job: str, peer: str, unit: str, pair: list[Result], works: tuple[float, float]
    ) -> None:
        nonlocal sound
        if crashes := [result["crash"] for result in pair if "crash" in result]:
            sound = False
            print(row(job, peer, *crashes))
            return
        theirs, ours = (result["median"] / work for result, work in zip(pair, works, strict=True))
        times = (f"{time:.3g} {unit}" for time in (theirs, ours))
        print(row(job, peer, *times, f"{theirs / ours:.1f}"), flush=True)

    def both(peer: str, task: str, **size: int) -> list[Result]:
        nonlocal sound
        pair = [bench.time(library, task, **size) for library in (peer, "torchsmc")]
        if not any("crash" in result for result in pair) and not agree(*pair):
            sound = False
            print(f"{peer} DISAGREES on {task}: {[result['values'] for result in pair]}")
        return pair

    for size in (2000, 20_000):
        pair = both("numpy", "outbreak", num_particles=size)
        compare(f"binomial epidemic, N = {size:,}", "NumPy", "ms", pair, (1e-3, 1e-3))
    pair = both("pypomp", "endemic", num_particles=2000)
    compare("Euler scheme, N = 2,000", "`pypomp`", "ms", pair, (1e-3, 1e-3))
    firsts = [result | {"median": result.get("first")} for result in pair]
    compare("its first call", "`pypomp`", "s", firsts, (1, 1))
    plain, fit = pair[1], {"num_particles": 2000, "iterations": 50}
    pair = [bench.time(library, "fitting", **fit) for library in ("pypomp", "torchsmc")]
    compare("an iteration of IF2 on it", "`pypomp`", "ms", pair, (0.05, 0.05))
    compare("the same", "our plain filter", "ms", [plain, pair[1]], (1e-3, 0.05))
    for size in (100, 1000):
        pair = both("numpy", "online", num_particles=size, steps=20_000)
        compare(f"`update` and `mean`, N = {size:,}", "NumPy", "µs", pair, (0.02, 0.02))
        pair = both("numpy", "online", num_particles=size, steps=1500)
        compare(f"`online()` and 1,500 of those, N = {size:,}", "NumPy", "ms", pair, (1e-3, 1e-3))
    draws, size = {"particles": 200, "torchsmc": 4000}, {"num_particles": 200, "steps": 100}
    pair = [bench.time(library, "pmmh", draws=count, **size) for library, count in draws.items()]
    compare("a PMMH draw, N = 200, T = 100", "`particles`", "ms", pair, (0.2, 4))

    size = {"num_particles": 200, "steps": 100}
    pair = [bench.time("torchsmc", "new_filter", compile=c, **size) for c in (False, True)]
    compare("a new model and filter, N = 200, T = 100", "eager", "ms", pair, (1e-3, 1e-3))
    for name, resampler in (("I-SIR", "independent"), ("I-SIR-w", "independent_weighted")):
        case = {"model": "volatility", "size": cases.Size(1000, 100), "resampler": resampler}
        pair = [bench.time("torchsmc", compile=c, **case) for c in (False, True)]
        compare(f"a candidate of {name}, N = 1,000", "eager", "ns", pair, (0.1, 0.1))
    return sound
