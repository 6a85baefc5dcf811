"""Writes `pickles_0_2_0.pt`. It is run once, by the release whose objects it saves:

git checkout 1aa16fa -- torchsmc
python -c "from tests.released.make_later_pickles import main; main()"
"""

import math
from pathlib import Path

import pandas as pd
import torch
from torch.distributions import Normal, VonMises

import torchsmc
from tests import exact, grid
from tests.released import make_pickles
from tests.released.make_pickles import Y, build, series_for
from torchsmc import diagnostics, learning, smoothing

FRAME = pd.DataFrame({"north": Y.numpy(), "south": -Y.numpy()})


class Heading(torchsmc.StateSpaceModel):
    def initial(self):
        return VonMises(3.0, 4.0)

    def transition(self, x, step):
        return VonMises(x, 9.0)

    def likelihood(self, x, step):
        return Normal(x.sin(), 1.0)


class Wide(torchsmc.ParticleFilter):
    def recipe(self):
        return torchsmc.Recipe(self.propose)

    def propose(self, stage):
        prior = stage.prior()
        x = stage.draw(wide := Normal(prior.mean, 2 * prior.stddev))
        target = stage.log_density(prior, x) + stage.log_likelihood(x)
        return x, target - stage.log_density(wide, x)


def filters():
    return make_pickles.filters() | {
        "automatic": torchsmc.GuidedFilter(exact.Level(), 8, proposal="auto"),
        "automatic auxiliary": torchsmc.AuxiliaryFilter(exact.Level(), 8, proposal="auto"),
        "regularized": torchsmc.RegularizedFilter(exact.Level(), 8),
        "branching": torchsmc.BootstrapFilter(exact.Level(), 8, resampler="branching"),
        "periodic": torchsmc.BootstrapFilter(Heading(), 8),
        "own": Wide(exact.Level(), 8),
    }


def live(compile, rows):
    pf = torchsmc.BootstrapFilter(exact.Level(), 8, compile=compile).online(seed=0)
    for row in rows:
        pf.update(row)
    return pf


def main():
    runs = {}
    for name, pf in filters().items():
        y = series_for(name)
        result = pf.run(y[:3], seed=1, history=True, quantiles=[0.5], covariance=True)
        runs[name] = (pf, result, pf.run(y[3:], state=result.state).log_likelihood)
    pf, result, _ = runs["bootstrap"]
    compiled = torchsmc.BootstrapFilter(exact.Level(), 8, compile=True)
    lagged = smoothing.FixedLagSmoother(pf, 2, function=torch.sin)
    short = {"num_samples": 4, "seed": 0}
    brief = {"num_starts": 2, "num_iterations": 2, "num_replicates": 2, "seed": 0}
    chains = learning.pmmh(grid.PRIORS, build, Y, warmup_steps=2, **short)
    held = next(iter(grid.PRIORS))
    values = grid.PRIORS[held].icdf(torch.linspace(0.1, 0.9, 7))
    others = {
        "compiled": (compiled, compiled.run(Y[:3], seed=1)),
        "live": {
            "unstarted": live(True, []),
            "eager": live(False, Y[:3]),
            "compiled": live(True, [0.1, math.nan, 0.3]),
        },
        "labelled live": live(True, [FRAME.iloc[row] for row in range(3)]),
        "forecast": pf.forecast(result.state, 2, num_samples=4),
        "periodic forecast": runs["periodic"][0].forecast(runs["periodic"][1].state, 2, **short),
        "paths": pf.smooth(Y, num_paths=4),
        "marginals": smoothing.smooth_marginals(pf, Y),
        "lagged": (lagged, lagged.init(Y[0])),
        "kalman": exact.Level().kalman_filter(Y),
        "sample": torchsmc.WeightedSample(Y, -Y),
        "static": torchsmc.importance_resample(torch.cos, exact.Level().initial(), 4, 4),
        "chains": chains,
        "gibbs": learning.particle_gibbs(grid.PRIORS, build, Y, warmup_steps=2, **short),
        "smc2": learning.smc2(grid.PRIORS, build, Y, **short),
        "fit": learning.iterated_filtering(grid.PRIORS, build, Y, **brief),
        "profile": learning.profile(held, values, grid.PRIORS, build, Y, **brief),
        "errors": diagnostics.standard_errors(pf, Y, num_replicates=3),
        "comparison": diagnostics.compare({"a": pf}, Y, reference=Y, num_runs=2),
        "recipe": pf.recipe(),
        "step": torchsmc.Step(3),
    }
    torch.save({"runs": runs, **others}, Path(__file__).with_name("pickles_0_2_0.pt"))
