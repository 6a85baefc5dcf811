"""Each public method as a small task: a function of a series `y` that is on the device."""

from functools import partial

import pyro
import torch
from pyro.distributions import Bernoulli, LogNormal, Normal, Poisson, Uniform

import torchsmc
from tests import exact, units
from torchsmc import BootstrapFilter, learning, smoothing
from torchsmc.models import LinearGaussian, StochasticVolatility

PRIORS = {"phi": Uniform(0.0, 1.0), "sigma": LogNormal(-1.0, 0.5)}
QUIET = {"seed": 0, "progress": False}


def series(num_steps, device):
    return torch.arange(num_steps).sin().to(device)


def build(parameters, **options):
    return BootstrapFilter(StochasticVolatility(-1.0, **parameters), 12, **options)


def volatility(y, kind=BootstrapFilter, phi=0.9, **options):
    return kind(StochasticVolatility(-1.0, phi, y.new_tensor(0.4)), 12, **options)


def linear(y):
    return LinearGaussian(0.8 * torch.eye(2), torch.eye(2), torch.ones(1, 2), 1.0).to(y.device)


def storms():
    """A Pyro program with a discrete state, which no draw may be made outside of."""

    def likelihood(stormy, step):
        pyro.sample("change", Normal(0.0, 0.5 + stormy))
        pyro.sample("trades", Poisson(2 + 3 * stormy))

    return torchsmc.StateSpaceModel.from_functions(
        lambda: pyro.sample("stormy", Bernoulli(0.3)),
        lambda stormy, step: pyro.sample("stormy", Bernoulli(0.05 + 0.85 * stormy)),
        likelihood,
    )


def _run(y, kind=BootstrapFilter, **options):
    return kind(linear(y), 12, **options).run(y[:, None], quantiles=[0.5], history=True).quantiles


def _islands(model, size):
    return torchsmc.IslandFilter(BootstrapFilter(model, size), 3)


def _blocks(y):
    pf = torchsmc.BlockFilter(units.Counted(device=y.device), 12, units.BLOCKS)
    return pf.run(y.abs().round()[:, None].expand(-1, 5)).block_ess


def _sites(y):
    readings = {"change": y, "trades": (3 * y).abs().round()}
    return BootstrapFilter(storms(), 12).smooth(readings).mean


def _gaps(y):
    return volatility(y).run(y.where(y < 0.5, torch.nan)).mean


def _gradient(y, gradient, **options):
    phi = y.new_tensor(0.9).requires_grad_()
    total = volatility(y, phi=phi, **options).log_likelihood(y, gradient=gradient, seed=0)
    return torch.autograd.grad(total, phi)[0]


def _forecast(y):
    pf = volatility(y)
    return pf.forecast(pf.init(y[0]), len(y), num_samples=8).observations


def _timed(y):
    times = torch.arange(len(y)) * 1.5
    return volatility(y).run(torchsmc.TimeSeries(y, times=times, max_dt=1.0)).mean


def _ragged(y):
    panel = torchsmc.TimeSeries([y, y[:2]])
    return volatility(y).smooth(panel).mean[:2]


def _prepared(y):
    parameters = {"phi": y.new_tensor(0.9), "sigma": y.new_tensor(0.4)}
    return torchsmc.prepare(partial(build, compile=True), parameters, y).run(parameters).mean


def _conditional(y):
    return learning.conditional_filter(volatility(y), y, torch.zeros_like(y))


def _chains(y, sampler):
    return sampler(PRIORS, build, y, num_samples=1, warmup_steps=1, num_chains=2, **QUIET)


def smc2(y, **options):
    return learning.smc2(PRIORS, build, y, num_samples=24, **options, **QUIET).mean["phi"]


def _search(y):
    sizes = {"num_starts": 2, "num_iterations": 1, "num_replicates": 2}
    return learning.iterated_filtering(PRIORS, build, y, **sizes, **QUIET).estimates["phi"]


FILTERS = {
    **{name: partial(_run, resampler=name) for name in exact.RESAMPLERS},
    **{kind.__name__: partial(_run, kind=kind) for kind in exact.FILTERS[1:]},
    "adaptive I-SIR": partial(_run, resampler="independent", ess_threshold=0.5),
    "automatic proposal": lambda y: (
        volatility(y, torchsmc.GuidedFilter, proposal="auto").run(y).ess
    ),
    "NestedFilter": partial(_run, kind=torchsmc.NestedFilter, num_candidates=3),
    "ABCFilter": partial(_run, kind=torchsmc.ABCFilter, bandwidth=1.0),
    "RegularizedFilter": partial(_run, kind=torchsmc.RegularizedFilter),
    "EnsembleKalmanFilter": partial(_run, kind=torchsmc.EnsembleKalmanFilter),
    "IslandFilter": partial(_run, kind=_islands),
    "BlockFilter": _blocks,
    "kalman_smoother": lambda y: linear(y).kalman_smoother(y[:, None]).mean,
    "gaps": _gaps,
    "sites": _sites,
    "sub-steps": _timed,
    "ragged panel": _ragged,
    "compiled": partial(_run, compile=True),
    "prepared": _prepared,
    "simulate": lambda y: volatility(y).model.simulate(len(y))[1],
    "forecast": _forecast,
    "backtest": lambda y: torchsmc.diagnostics.backtest(volatility(y), y, num_samples=8).crps,
    "one step ahead": lambda y: torchsmc.diagnostics.one_step_ahead(volatility(y), y).states,
}

SMOOTHERS = {
    **{
        f"smooth, {method}": lambda y, method=method: volatility(y).smooth(y, method=method).mean
        for method in ("genealogy", "backward", "mcmc")
    },
    "smooth_marginals": lambda y: smoothing.smooth_marginals(volatility(y), y).mean,
    "FixedLagSmoother": lambda y: smoothing.FixedLagSmoother(volatility(y), lag=2).run(y),
    "AdditiveSmoother": lambda y: smoothing.AdditiveSmoother(
        volatility(y), lambda x_prev, x, y, step: x
    ).run(y),
    "conditional_filter": _conditional,
}

GRADIENTS = {
    **{
        f"gradient, {name}": partial(_gradient, gradient=name)
        for name in ("auto", "smoothed", "pathwise", "variational")
    },
    "gradient, I-SIR-w": partial(_gradient, gradient="pathwise", resampler="independent_weighted"),
}

SAMPLERS = {
    "pmmh": lambda y: _chains(y, learning.pmmh).samples["phi"],
    "particle_gibbs": lambda y: _chains(y, learning.particle_gibbs).samples["phi"],
    "smc2": partial(smc2, ess_threshold=0.9),
    "iterated_filtering": _search,
}

TASKS = FILTERS | SMOOTHERS | GRADIENTS | SAMPLERS
