"""Smoothing and particle Gibbs in torchsmc, on the volatility model of `with_torchsmc`."""

import warnings
from collections.abc import Callable

from torch import Tensor
from torch.distributions import Gamma, Normal, Uniform

import torchsmc
from torchsmc import Step

from .with_torchsmc import Volatility, series


def smoothing(
    num_particles: int, steps: int, paths: int, device: str, method: str = "mcmc"
) -> Callable[[int], float]:
    """Filtering included. With no `paths` it is the filter alone, to compare with."""
    y = series("volatility", steps, device)
    pf = torchsmc.BootstrapFilter(Volatility(), num_particles, compile=True)
    if not paths:
        return lambda seed: pf.run(y, seed=seed, progress=False).mean.mean().item()
    return lambda seed: pf.smooth(y, num_paths=paths, method=method, seed=seed).mean.mean().item()


def particle_gibbs(
    num_particles: int, steps: int, draws: int, device: str
) -> Callable[[int], float]:
    """The job of `with_torchsmc.pmmh`, to compare with."""
    y = series("volatility", steps, device)
    priors = {"mu": Normal(0.0, 2.0), "phi": Uniform(0.0, 1.0), "sigma": Gamma(2.0, 4.0)}

    def build(p: dict[str, Tensor]) -> torchsmc.ParticleFilter:
        class Learnt(Volatility):
            def transition(self, x: Tensor, step: Step) -> Normal:
                return Normal(p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"])

        return torchsmc.BootstrapFilter(Learnt(), num_particles, compile=True)

    def run(seed: int) -> float:
        length = {"num_samples": draws // 8, "warmup_steps": draws // 8, "num_chains": 4}
        with warnings.catch_warnings():  # Chains this short are timed, and need not have mixed.
            warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
            chains = torchsmc.learning.particle_gibbs(
                priors, build, y, seed=seed, progress=False, **length
            )
        return chains.samples["mu"].mean().item()

    return run
