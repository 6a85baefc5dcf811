"""The Nile's two variances, learnt in Pyro by SVI and by PMMH."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, SVI, Predictive, Trace_ELBO, autoguide

import torchsmc
from examples.nile import FLOW, MAXIMUM_LIKELIHOOD, local_level
from examples.options import Options

options = Options(__doc__)
flow = torch.tensor(FLOW.to_numpy(), dtype=torch.float32)[: options.pick(10, None)]


def program(y: torch.Tensor) -> None:
    observation = pyro.sample("observation", dist.LogNormal(9.0, 2.0))
    level = pyro.sample("level", dist.LogNormal(7.0, 2.0))
    pf = torchsmc.GuidedFilter(local_level(observation, level), num_particles=300, compile=True)
    pyro.sample("flow", torchsmc.pyro.ParticleHMM(pf, len(y)), obs=y)


def report(method: str, draws: dict[str, torch.Tensor]) -> None:
    for name, best in MAXIMUM_LIKELIHOOD.items():
        low, median, high = draws[name].quantile(torch.tensor([0.05, 0.5, 0.95])).tolist()
        print(f"{method} {name}: {median:.0f} ({low:.0f} to {high:.0f}); maximum likelihood {best}")


steps = options.pick(3, 150)
guide = autoguide.AutoMultivariateNormal(program)
optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.1 ** (1 / steps)})
svi = SVI(program, guide, optimiser, Trace_ELBO(num_particles=8, vectorize_particles=True))
for _ in range(steps):
    svi.step(flow)
report("SVI", Predictive(guide, num_samples=2000, parallel=True)(flow))

steps = options.pick(5, 600)
mcmc = MCMC(torchsmc.pyro.PMMH(program), num_samples=steps, warmup_steps=steps // 3)
mcmc.run(flow)
report("PMMH", mcmc.get_samples())

levels = torchsmc.pyro.sample_states(program, mcmc.get_samples(options.pick(2, 50)), flow)["flow"]
print(f"level in the first and last year: {levels[:, 0].mean():.0f} and {levels[:, -1].mean():.0f}")
