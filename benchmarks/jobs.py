"""The rows of the benchmarks. Each function is one section of `benchmarks.run`."""

import math
import statistics
import tempfile

from . import cases
from .bench import Bench, Case, Result, duration, figure

SMALL = {"num_particles": 200, "steps": 100}
LONG = {"num_particles": 1000, "steps": 500}
COLD_RUNS = 3  # Of each sampler, since one effective sample size is noisy.
EAGER = "eager torchsmc"


def peers(bench: Bench) -> None:
    """Time a bootstrap filter in each library, for each particle and step."""
    modes = ("eager", "compiled", "prepared")
    columns = ("model", "N", "`particles`", "`smcx`", *modes, *(f"{x} ratio" for x in modes))
    ratios = []
    for model in cases.MODELS:
        for label, size in cases.SIZES.items():
            first, second, eager = (
                Case(library, "filtering", math.prod(size), model=model, size=size)
                for library in ("particles", "smcx", "torchsmc")
            )
            compiled = eager.but(compile=True)
            results = bench.time(first, second, eager, compiled, compiled.but(prepared=True))
            bench.check_agreement(*results[::-1])
            times = [result.median for result in results]
            best = math.nan if math.isnan(times[0] + times[1]) else min(times[:2])
            ratios.append([best / time for time in times[2:]])
            nanoseconds = (figure(1e9 * time) for time in times)
            bench.row(columns, model, label, *nanoseconds, *map(figure, ratios[-1]))
    means = (math.exp(statistics.fmean(map(math.log, x))) for x in zip(*ratios, strict=True))
    bench.row(columns, "geometric mean", *[""] * 6, *map(figure, means))


def simulators(bench: Bench) -> None:
    """Time simulators, live data, and a filter that is built anew."""
    for size in (2000, 20_000):
        theirs, ours = _pair("numpy", "outbreak", num_particles=size)
        task = f"binomial epidemic, N = {size:,}"
        bench.compare(task, "NumPy", theirs, ours, ours.but(prepared=True), must_agree=True)
    theirs, ours = _pair("pypomp", "endemic", num_particles=2000)
    task = "Euler scheme, N = 2,000"
    bench.compare(task, "`pypomp`", theirs, ours, ours.but(prepared=True), must_agree=True)
    pair = _pair("pypomp", "fitting", 50, num_particles=2000, iterations=50)
    bench.compare("Euler scheme, one iteration of IF2", "`pypomp`", *pair)

    pair = _pair("numpy", "online", 10_000, num_particles=1000, steps=10_000)
    bench.compare("one online `update` and `mean`, N = 1,000", "NumPy", *pair, must_agree=True)
    for size in (100, 1000):
        pair = _pair("numpy", "online", num_particles=size, steps=1500)
        bench.compare(
            f"`online()` and 1,500 updates, N = {size:,}", "NumPy", *pair, must_agree=True
        )

    eager = Case("torchsmc", "new_filter", compile=False, **SMALL)
    bench.compare("a new model and filter, N = 200, T = 100", EAGER, eager, eager.but(compile=True))


def gradients(bench: Bench) -> None:
    """Time gradients, and the training steps that use them."""
    by_hand = Case("jax", "value_and_gradient", **LONG)
    for name in ("auto", "pathwise"):
        ours = Case("gradients", "value_and_gradient", gradient=name, **LONG)
        task = f'value and `"{name}"` gradient, N = 1,000, T = 500'
        bench.compare(task, "JAX", by_hand, ours, ours.but(prepared=True), must_agree=True)

    # So many steps include one at which a prepared filter measures the gradient's weights.
    eager = Case("programs", "svi", 32, iterations=32, compile=False, **SMALL)
    ours = eager.but(compile=True)
    bench.compare("one SVI step, N = 200, T = 100", EAGER, eager, ours, ours.but(prepared=True))

    for model in ("deep Markov model", "VRNN", "VRNN by `Delta`"):
        for size in (8, 128):
            ours = Case("fivo", "training", name=model, num_particles=size, steps=50)
            sides = ours.but(by_hand=True), ours, ours.but(prepared=True)
            task = f"one FIVO step, eager: {model}, N = {size}"
            bench.compare(task, "a PyTorch loop", *sides, must_agree=True)


def samplers(bench: Bench) -> None:
    """Time a smoother, and one draw of each sampler."""
    alone = Case("smoothers", "smoothing", paths=0, **LONG)
    task = '`smooth(method="mcmc")`, 100 paths, N = 1,000, T = 500'
    bench.compare(task, "filtering alone", alone, alone.but(paths=100))

    theirs, pmmh, gibbs = bench.time(
        Case("particles", "pmmh", 200, draws=200, **SMALL),
        Case("torchsmc", "pmmh", 2000, draws=2000, **SMALL),
        Case("smoothers", "particle_gibbs", 2000, draws=2000, **SMALL),
    )
    bench.task_row("one PMMH draw, N = 200, T = 100", "`particles`", theirs.median, pmmh.median)
    bench.task_row("one draw of particle Gibbs", "`learning.pmmh`", pmmh.median, gibbs.median)
    direct = Case("programs", "pmmh", 2000, draws=2000, in_pyro=False, **SMALL)
    task = "one draw of Pyro's `PMMH`"
    bench.compare(task, "`learning.pmmh`, one chain", direct, direct.but(in_pyro=True))


def fits(bench: Bench) -> None:
    """Time effective draws, including warm-up and compilation, and the ensemble filter."""
    nuts = Case("numpyro", "effective_draws", steps=1000)
    pmmh = Case("pmmh", "effective_draws", steps=1000, num_particles=256)
    rounds = [
        [bench.first_run(case.but(offset=offset)) for case in (nuts, pmmh)]
        for offset in range(1 if bench.is_tiny else COLD_RUNS)
    ]
    times = map(_seconds_per_draw, zip(*rounds, strict=True))
    bench.task_row("one effective draw, T = 1,000", "NumPyro's NUTS", *times)
    for size, is_local in ((40, False), (10, True)):
        arguments = {"num_particles": size, "steps": 300, "local": is_local}
        pair = (Case(library, "lorenz", 300, **arguments) for library in ("dapper", "ensemble"))
        task = f"one step on Lorenz-96, eager, ensemble of {size}{', localised' * is_local}"
        bench.compare(task, "DAPPER", *pair)


def first_calls(bench: Bench) -> None:
    """Time the first compiled call in a new process, and measure its memory."""

    def report(label: str, model: str, size: cases.Size, **variables: str) -> None:
        case = Case("torchsmc", "filtering", model=model, size=size, compile=True)
        result = bench.first_run(case, **variables)
        columns = ("first compiled call", "time", "memory")
        bench.row(columns, label, duration(result.first), f"{result.megabytes:.0f} MB")

    with tempfile.TemporaryDirectory() as folder:
        cache = {} if bench.is_tiny else {"NUMBA_CACHE_DIR": folder}
        report("on a machine", "volatility", cases.SIZES["1,000"], **cache)
        report("in a process: tracking, N = 1,000", "tracking", cases.SIZES["1,000"], **cache)
        large = cases.SIZES["1,000,000"]
        report("in a process: volatility, N = 1,000,000", "volatility", large, **cache)


def options(bench: Bench) -> None:
    """Time torchsmc's options against its defaults, and its other filters against their peers."""
    changes = {
        "`run`": {"method": "run"},
        "adaptive resampling": {"ess_threshold": 0.5},
        "multinomial resampling": {"resampler": "multinomial"},
    }
    for mode in ("eager", "compiled"):
        for label in ("100,000", "256 x 1,000"):
            plain = _volatility(cases.SIZES[label], compile=mode == "compiled")
            base, *others = bench.time(plain, *(plain.but(**x) for x in changes.values()))
            for name, other in zip(changes, others, strict=True):
                task = f"{name}, {mode}, N = {label}"
                bench.task_row(task, "systematic `log_likelihood`", base.median, other.median)
    for name, resampler in (("I-SIR", "independent"), ("I-SIR-w", "independent_weighted")):
        eager = _volatility(cases.Size(1000, 100), 100 * 1000**2, resampler=resampler)
        bench.compare(f"one candidate of {name}, N = 1,000", EAGER, eager, eager.but(compile=True))
    pyro = Case("pyro", "filtering", model="volatility", size=cases.Size(1000, 500))
    bench.compare("`SMCFilter`, N = 1,000, T = 500", "Pyro's own", pyro, pyro.but(drop_in=True))
    pair = _pair("particles", "smoothing", num_particles=1000, steps=100, paths=100)
    bench.compare("backward simulation, eager, 100 paths, N = 1,000", "`particles`", *pair)


def _pair(peer: str, task: str, per: float = 1, **arguments: object) -> tuple[Case, Case]:
    """Return the same task in a peer and in torchsmc."""
    return Case(peer, task, per, **arguments), Case("torchsmc", task, per, **arguments)


def _volatility(size: cases.Size, per: float = 1, **options: object) -> Case:
    return Case("torchsmc", "filtering", per, model="volatility", size=size, **options)


def _seconds_per_draw(runs: tuple[Result, ...]) -> float:
    """Return the total seconds of some first runs, divided by their total effective draws."""
    draws = sum(run.values[0] if run.values else math.nan for run in runs)
    return sum(run.first for run in runs) / draws
