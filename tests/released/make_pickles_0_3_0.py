"""Writes `pickles_0_3_0.pt`. It is run once, by the release whose objects it saves:

git checkout fba735e -- torchsmc
python -c "from tests.released.make_pickles_0_3_0 import main; main()"
"""

import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from torch.distributions import Independent, LogNormal, Normal

import torchsmc
from tests import exact, grid
from tests.released import make_later_pickles, make_pickles
from tests.released.make_later_pickles import FRAME, live
from tests.released.make_pickles import Y
from torchsmc import diagnostics, learning, models, smoothing

PAIRS = torch.stack([Y, Y.flip(0)], 1)
NAMED = {"north": Y, "south": -Y}
PANEL = Y[:4, None] + 1.5 * torch.arange(24.0).reshape(4, 6).sin() + torch.linspace(-1, 1, 6)
LOCAL_PRIORS = {"level": Normal(0.0, 1.0).expand([6]), "shift": Normal(0.0, 1.0)}
HIERARCHY = {
    "spread": LogNormal(0.0, 0.5),
    "level": lambda p: Normal(0.0, p["spread"]).expand([6]),
    "shift": Normal(0.0, 1.0),
}


class Towns(torchsmc.StateSpaceModel):
    def initial(self):
        return Independent(Normal(torch.zeros(2), 1.0), 1)

    def transition(self, x, step):
        return Independent(Normal(0.6 * x + 0.2 * x.flip(-1), 1.0), 1)

    def likelihood(self, x, step):
        return Independent(Normal(x, 1.0), 1)


class Gauges(exact.Level):
    def likelihood(self, x, step):
        return {"north": Normal(x, self.sensor), "south": Normal(-x, 2.0)}


class Program(exact.Level):
    def initial(self):
        return {"level": pyro.sample("level", dist.Normal(0.0, 1.0))}

    def transition(self, x, step):
        return {"level": pyro.sample("level", dist.Normal(self.pull * x["level"], 1.0))}

    def likelihood(self, x, step):
        pyro.sample("north", dist.Normal(x["level"], self.sensor))
        pyro.sample("south", dist.Normal(-x["level"], 2.0))


class Shifted(exact.Level):
    def __init__(self, level, shift, **upper):
        """`upper` are the parameters of a hierarchy that only priors read."""
        super().__init__(pull=0.5)
        self.offset = level + shift

    def likelihood(self, x, step):
        return Normal(x + self.offset, 1.0)


def program(y):
    pf = torchsmc.BootstrapFilter(exact.Level(pyro.sample("pull", dist.Uniform(-1, 1))), 8)
    pyro.sample("y", torchsmc.pyro.ParticleHMM(pf, len(y)), obs=y)


def state_itself(x_prev, x, y, step):
    return x


def filters():
    level = exact.Level()
    functions = level.initial, level.transition, level.likelihood
    return make_later_pickles.filters() | {
        "block": torchsmc.BlockFilter(Towns(), 8),
        "listed blocks": torchsmc.BlockFilter(Towns(), 8, [[1], [0]]),
        "ensemble": torchsmc.EnsembleKalmanFilter(Towns(), 8, 1.05, torch.eye(2)),
        "named": torchsmc.BootstrapFilter(Gauges(), 8),
        "sites": torchsmc.BootstrapFilter(Program(), 8),
        "labelled": torchsmc.BootstrapFilter(Towns(), 8),
        "functions": torchsmc.BootstrapFilter(
            torchsmc.StateSpaceModel.from_functions(*functions), 8
        ),
        "adapted by name": torchsmc.BootstrapFilter(
            models.ARCH(1.0, 0.1, 3.0), 8, resampler="fully_adapted"
        ),
        "volatility": torchsmc.BootstrapFilter(models.StochasticVolatility(0.0, 0.9, 0.3), 8),
    }


def series_for(name):
    if name in ("block", "listed blocks", "ensemble"):
        return PAIRS
    if name in ("named", "sites", "labelled"):
        return FRAME
    return make_pickles.series_for(name)


def build(model, parameters, *, size=8, compile=False):
    return torchsmc.BootstrapFilter(model(**parameters), size, compile=compile)


class Case(NamedTuple):
    """A sampler on a problem. SMC^2 first sees half of the rows, and is resumed on them all."""

    sampler: Callable
    priors: dict
    build: Callable
    y: object
    warmup_steps: int = 0

    def fit(self):
        if self.sampler is learning.smc2:
            half = self.y[: len(self.y) // 2]
            return self.sampler(self.priors, self.build, half, num_samples=24, seed=0)
        options = {"num_samples": 5, "warmup_steps": self.warmup_steps, "seed": 0}
        return self.sampler(self.priors, self.build, self.y, **options)

    def resume(self, fit):
        """With no seed, so on the saved random numbers. PMMH gets past its run of 32 leaps."""
        lengths = {learning.pmmh: 36, learning.particle_gibbs: 4, learning.smc2: None}
        length = lengths[self.sampler]
        return self.sampler(self.priors, self.build, self.y, num_samples=length, resume=fit)


def cases(compile):
    """The warm-ups of PMMH are long enough to fit its leaps, and a panel's ridge."""
    pmmh, gibbs, smc2 = learning.pmmh, learning.particle_gibbs, learning.smc2
    plain = partial(build, exact.Level, compile=compile)
    panel = partial(build, Shifted, compile=compile)
    return {
        "pmmh": Case(pmmh, grid.PRIORS, plain, grid.Y, 150),
        "pmmh panel": Case(pmmh, HIERARCHY, panel, PANEL, 150),
        "gibbs": Case(gibbs, grid.PRIORS, plain, grid.Y, 30),
        "gibbs panel": Case(gibbs, LOCAL_PRIORS, panel, PANEL, 30),
        "smc2": Case(smc2, grid.PRIORS, plain, grid.Y),
        "smc2 panel": Case(smc2, LOCAL_PRIORS, panel, PANEL),
    }


SITES = partial(build, Program)
EAGER = cases(compile=False) | {
    "pmmh untuned": Case(learning.pmmh, grid.PRIORS, make_pickles.build, Y),
    "pmmh sites": Case(learning.pmmh, grid.PRIORS, SITES, FRAME, 2),
    "gibbs sites": Case(learning.particle_gibbs, grid.PRIORS, SITES, FRAME, 2),
    "smc2 sites": Case(learning.smc2, grid.PRIORS, SITES, FRAME),
}
COMPILED = cases(compile=True) | {
    # A filter this noisy makes the chains update the shared parameters given a path.
    "pmmh paths": Case(
        learning.pmmh, HIERARCHY, partial(build, Shifted, size=2, compile=True), PANEL, 150
    ),
}


def draws_of(fit):
    """A fit's draws and diagnostics, as plain tensors."""
    if isinstance(fit, learning.SMC2Result):
        return {
            "particles": [posterior.particles for posterior in fit.posteriors],
            "log_weights": [posterior.log_weights for posterior in fit.posteriors],
            "log_evidence_increments": fit.log_evidence_increments,
            "acceptance_rates": fit.acceptance_rates,
        }
    names = "samples", "acceptance_rate", "log_likelihood", "states"
    return {name: getattr(fit, name) for name in names}


def fitted(case):
    fit = case.fit()
    return {"fit": fit, "draws": draws_of(fit), "resumed": draws_of(case.resume(fit))}


def live_on(name, compile):
    pf = filters()[name]
    pf.compile = compile
    online = pf.online(seed=0)
    for row in range(3):
        online.update(FRAME.iloc[row])
    return online


def pyro_objects():
    """`SMCFilter` is left out, since this release cannot open its own pickle of one."""
    pyro.set_rng_seed(0)
    mcmc = MCMC(torchsmc.pyro.PMMH(program), num_samples=4, warmup_steps=4, disable_progbar=True)
    mcmc.run(Y)
    return {
        "hmm": torchsmc.pyro.ParticleHMM(filters()["bootstrap"], len(Y)),
        "named hmm": torchsmc.pyro.ParticleHMM(filters()["sites"], len(Y)),
        "mcmc": mcmc,
    }


def save_compressed(objects, path):
    """`torch.save`, with its archive deflated, which `torch.load` reads as well."""
    torch.save(objects, buffer := io.BytesIO())
    with ZipFile(buffer) as plain, ZipFile(path, "w", ZIP_DEFLATED) as compressed:
        for name in plain.namelist():
            compressed.writestr(name, plain.read(name))


def main():
    runs = {}
    for name, pf in filters().items():
        y = series_for(name)
        result = pf.run(y[:3], seed=1, history=True, quantiles=[0.5], covariance=True)
        runs[name] = (pf, result, pf.run(y[3:], state=result.state).log_likelihood)
    pf, result, _ = runs["bootstrap"]
    sites, sites_result, _ = runs["sites"]
    compiled = torchsmc.BootstrapFilter(exact.Level(), 8, compile=True)
    lagged = smoothing.FixedLagSmoother(pf, 2, function=torch.sin)
    additive = smoothing.AdditiveSmoother(pf, state_itself)
    sums = additive.step(additive.init(Y[0], seed=0), Y[1])
    problem = grid.PRIORS, make_pickles.build, Y
    short = {"num_samples": 4, "seed": 0}
    brief = {"num_starts": 2, "num_iterations": 2, "num_replicates": 2, "seed": 0}
    values = grid.PRIORS["pull"].icdf(torch.linspace(0.1, 0.9, 7))
    others = {
        "eager fits": {name: fitted(case) for name, case in EAGER.items()},
        "compiled fits": {name: fitted(case) for name, case in COMPILED.items()},
        "compiled": (compiled, compiled.run(Y[:3], seed=1)),
        "live": {
            "unstarted": live(True, []),
            "eager": live(False, Y[:3]),
            "compiled": live(True, [0.1, math.nan, 0.3]),
        },
        "labelled live": live(True, [FRAME.iloc[row] for row in range(3)]),
        "live on frames": {
            (name, compile): live_on(name, compile)
            for name in ("sites", "block", "ensemble")
            for compile in (False, True)
        },
        "checkpoints": {name: result.state.state_dict() for name, (_, result, _) in runs.items()},
        "forecast": pf.forecast(result.state, 2, **short),
        "periodic forecast": runs["periodic"][0].forecast(runs["periodic"][1].state, 2, **short),
        "named forecast": sites.forecast(sites_result.state, 2, **short),
        "paths": pf.smooth(Y, num_paths=4),
        "marginals": smoothing.smooth_marginals(pf, Y),
        "lagged": (lagged, lagged.init(Y[0])),
        "additive": (additive, sums, additive.step(sums, Y[2]).estimate),
        "kalman": exact.Level().kalman_filter(Y),
        "sample": torchsmc.WeightedSample(Y, -Y),
        "static": torchsmc.importance_resample(torch.cos, exact.Level().initial(), 4, 4),
        "chains": learning.pmmh(*problem, warmup_steps=2, **short),
        "gibbs": learning.particle_gibbs(*problem, warmup_steps=2, **short),
        "smc2": learning.smc2(*problem, **short),
        "fit": learning.iterated_filtering(*problem, **brief),
        "profile": learning.profile("pull", values, *problem, **brief),
        "errors": diagnostics.standard_errors(pf, Y, num_replicates=3),
        "comparison": diagnostics.compare({"a": pf}, Y, reference=Y, num_runs=2),
        "recipe": pf.recipe(),
        "step": torchsmc.Step(3),
        **pyro_objects(),
    }
    save_compressed({"runs": runs, **others}, Path(__file__).with_name("pickles_0_3_0.pt"))
