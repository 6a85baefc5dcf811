"""Pyro's workflows on an ordinary program, which builds its model and filter in each call."""

from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
from pyro.infer import MCMC, SVI, Trace_ELBO, autoguide
from torch import Tensor

import torchsmc

from .with_torchsmc import Volatility, series

PRIORS = {"mu": dist.Normal(0.0, 2.0), "phi": dist.Uniform(0.0, 1.0), "sigma": dist.Gamma(2.0, 4.0)}


class Learnt(Volatility):
    def __init__(self, mu: Tensor, phi: Tensor, sigma: Tensor) -> None:
        super().__init__()
        self.mu, self.phi, self.sigma = mu, phi, sigma

    def transition(self, x: Tensor, step: torchsmc.Step) -> dist.Normal:
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)


def program(y: Tensor, num_particles: int, compile: bool) -> None:
    model = Learnt(**{name: pyro.sample(name, prior) for name, prior in PRIORS.items()})
    pf = torchsmc.BootstrapFilter(model, num_particles, compile=compile)
    pyro.sample("y", torchsmc.pyro.ParticleHMM(pf, len(y)), obs=y)


def prepared_program(y: Tensor, prepared: torchsmc.PreparedFilter) -> None:
    params = {name: pyro.sample(name, prior) for name, prior in PRIORS.items()}
    pyro.sample("y", torchsmc.pyro.ParticleHMM(prepared, len(y), params=params), obs=y)


def pmmh(
    num_particles: int, steps: int, draws: int, in_pyro: bool, device: str
) -> Callable[[int], float]:
    """One chain, half of whose draws are warm-up, by Pyro's `MCMC` or by `learning.pmmh`."""
    y = series("volatility", steps, device)
    length = {"num_samples": draws // 2, "warmup_steps": draws // 2}

    def through_pyro(seed: int) -> float:
        pyro.set_rng_seed(seed)
        mcmc = MCMC(torchsmc.pyro.PMMH(program), disable_progbar=True, **length)
        mcmc.run(y, num_particles, compile=True)
        return mcmc.get_samples()["mu"].mean().item()

    def build(parameters: dict[str, Tensor]) -> torchsmc.ParticleFilter:
        return torchsmc.BootstrapFilter(Learnt(**parameters), num_particles, compile=True)

    def directly(seed: int) -> float:
        fit = partial(torchsmc.learning.pmmh, num_chains=1, seed=seed, progress=False, **length)
        return fit(PRIORS, build, y).samples["mu"].mean().item()

    return through_pyro if in_pyro else directly


def svi(
    num_particles: int,
    steps: int,
    iterations: int,
    compile: bool,
    device: str,
    prepared: bool = False,
) -> Callable[[int], float]:
    """The first `iterations` steps of a fit. It returns their mean loss."""
    y = series("volatility", steps, device)

    def build(parameters: dict[str, Tensor]) -> torchsmc.ParticleFilter:
        return torchsmc.BootstrapFilter(Learnt(**parameters), num_particles, compile=compile)

    model = partial(program, y, num_particles, compile)
    if prepared:
        means = {name: prior.mean for name, prior in PRIORS.items()}
        model = partial(prepared_program, y, torchsmc.prepare(build, means, y))

    def run(seed: int) -> float:
        pyro.set_rng_seed(seed)
        pyro.clear_param_store()
        guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_mean)
        fit = SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
        return sum(fit.step() for _ in range(iterations)) / iterations

    return run
