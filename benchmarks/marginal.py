"""`marginalize` beside the same model split by hand, Pyro's NUTS, and SVI by enumeration.

The first two tables use stochastic volatility, and the last a hidden Markov model. Every filter is
compiled. Set-up is left out of the times per step, and is counted in the effective draws a second.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, TraceEnum_ELBO, autoguide
from pyro.ops.stats import effective_sample_size
from pyro.optim import PyroOptim
from torch import Tensor

import torchsmc
from examples.options import Options
from examples.papers.measure import show
from torchsmc.pyro import PMMH, ParticleHMM, marginalize

PARTICLES = 200
REGIMES = 3
TRUTH = {"level": torch.tensor(-1.0), "pull": torch.tensor(0.9), "noise": torch.tensor(0.4)}

Program = Callable[..., Any]


def priors() -> dict[str, Tensor]:
    return {
        "level": pyro.sample("level", dist.Normal(0.0, 1.0)),
        "pull": pyro.sample("pull", dist.Beta(10.0, 2.0)),
        "noise": pyro.sample("noise", dist.LogNormal(-1.0, 0.5)),
    }


def volatility(returns: Any) -> None:
    level, pull, noise = priors().values()
    x = torch.tensor(0.0)
    for t in pyro.markov(range(len(returns))):
        x = pyro.sample(f"x_{t}", dist.Normal(pull * x, noise))
        pyro.sample(f"y_{t}", dist.Normal(0.0, (0.5 * (level + x)).exp()), obs=returns[t])


def split_by_hand(returns: Tensor) -> Program:
    """Return `volatility` with a prepared filter of three functions."""

    def build(params: dict[str, Tensor]) -> torchsmc.BootstrapFilter:
        model = torchsmc.StateSpaceModel.from_functions(
            lambda: dist.Normal(0.0, params["noise"]),
            lambda x, step: dist.Normal(params["pull"] * x, params["noise"]),
            lambda x, step: dist.Normal(0.0, (0.5 * (params["level"] + x)).exp()),
        )
        return torchsmc.BootstrapFilter(model, PARTICLES, compile=True)

    prepared = torchsmc.prepare(build, TRUTH, returns)
    return lambda y: pyro.sample("y", ParticleHMM(prepared, len(y), params=priors()), obs=y)


def regimes(series: Tensor) -> None:
    stay = 0.7 * torch.eye(REGIMES) + 0.1
    moves = pyro.param("moves", stay, constraint=dist.constraints.simplex)
    means = pyro.param("means", torch.linspace(-1.0, 1.0, REGIMES))
    with pyro.plate("series", series.shape[1]):
        regime: Any = 0
        for t in pyro.markov(range(len(series))):
            law = dist.Categorical(moves[regime])
            regime = pyro.sample(f"regime_{t}", law, infer={"enumerate": "parallel"})
            pyro.sample(f"y_{t}", dist.Normal(means[regime], 1.0), obs=series[t])


def milliseconds(step: Callable[[], object], count: int) -> float:
    """Return the mean time of `count` calls, after as many that are not timed."""
    for _ in range(count):
        step()
    start = time.perf_counter()
    for _ in range(count):
        step()
    return 1e3 * (time.perf_counter() - start) / count


def time_per_step(program: Program, returns: Tensor, count: int) -> tuple[float, float]:
    """Return the milliseconds of a draw of PMMH, and of a step of SVI."""
    pyro.clear_param_store()
    kernel = PMMH(program)
    kernel.setup(10 * count, returns)
    svi = SVI(
        program,
        autoguide.AutoNormal(program),
        PyroOptim(torch.optim.Adam, {"lr": 0.01}),
        Trace_ELBO(),
    )
    draw = milliseconds(lambda: kernel.sample({}), 10 * count)
    return draw, milliseconds(lambda: svi.step(returns), count)


def sample(kernel: Any, returns: Tensor, draws: int, warmup: int) -> tuple[float, float]:
    """Return a chain's seconds, and the least effective size of its three parameters."""
    mcmc = MCMC(kernel, num_samples=draws, warmup_steps=warmup, disable_progbar=True)
    start = time.perf_counter()
    mcmc.run(returns)
    seconds = time.perf_counter() - start
    chains = mcmc.get_samples(group_by_chain=True)
    sizes = torch.stack([effective_sample_size(chains[name]) for name in TRUTH])
    return seconds, float(sizes.nan_to_num(1.0).clamp(1, draws).min())


def fit_regimes(program: Program, loss: Any, series: Tensor, count: int) -> dict[str, str]:
    """Return the time of an SVI step, and the exact log-likelihood where the steps end."""
    pyro.clear_param_store()
    svi = SVI(program, lambda _: None, PyroOptim(torch.optim.Adam, {"lr": 0.05}), loss)
    step = milliseconds(lambda: svi.step(series), count)
    exact = -TraceEnum_ELBO(max_plate_nesting=1).loss(regimes, lambda _: None, series)
    return {"SVI step, ms": f"{step:.1f}", "exact log-likelihood of the fit": f"{exact:.1f}"}


def main() -> None:
    options = Options(__doc__)
    warnings.simplefilter("ignore", UserWarning)  # A short chain says that it has not mixed.
    steps, count = options.pick((5, 2), (100, 70))
    simulated: Any = poutine.trace(poutine.condition(volatility, TRUTH)).get_trace([None] * steps)
    returns = torch.stack([simulated.nodes[f"y_{t}"]["value"] for t in range(steps)])

    by_hand = time_per_step(split_by_hand(returns), returns, count)
    ours = time_per_step(marginalize(volatility, PARTICLES, compile=True), returns, count)
    rows = {
        name: {"marginalize, ms": f"{a:.2f}", "by hand, ms": f"{b:.2f}", "ratio": f"{a / b:.2f}"}
        for name, a, b in zip(("PMMH draw", "SVI step"), ours, by_hand, strict=True)
    }
    show(f"{steps} steps, {PARTICLES} particles", rows)

    returns = returns[: options.pick(5, 20)]  # NUTS runs the Python loop for each gradient.
    kernel = PMMH(marginalize(volatility, PARTICLES, compile=True))
    nuts = NUTS(volatility, max_tree_depth=6)  # Deeper trees would take minutes in warm-up alone.
    chains = {
        "marginalize and PMMH": sample(kernel, returns, *options.pick((10, 10), (20_000, 1000))),
        "Pyro's NUTS": sample(nuts, returns, *options.pick((4, 2), (100, 60))),
    }
    rows = {
        name: {"seconds": f"{t:.1f}", "effective draws": f"{n:.0f}", "a second": f"{n / t:.3g}"}
        for name, (t, n) in chains.items()
    }
    show(f"{len(returns)} steps", rows)

    runs = torch.randint(REGIMES, (steps // 5, 8)).repeat_interleave(5, 0)
    series, count = 2.0 * (runs - 1) + torch.randn(runs.shape), options.pick(1, 30)
    marginal = marginalize(regimes, PARTICLES, compile=True)
    rows = {
        "marginalize": fit_regimes(marginal, Trace_ELBO(), series, count),
        "enumeration": fit_regimes(regimes, TraceEnum_ELBO(max_plate_nesting=1), series, count),
    }
    show(f"8 series of {steps} steps, {2 * count} steps of SVI", rows)


if __name__ == "__main__":
    main()
