"""Writes `pickles_0_1_0.pt`. It is run once, by the release whose objects it saves:

git checkout ea8666c -- torchsmc && python -m tests.released.make_pickles
"""

from pathlib import Path

import torch

import torchsmc
from tests import exact, grid
from torchsmc import diagnostics, learning, smoothing

Y = exact.SERIES


def filters():
    linear = exact.Level().linear()
    bootstrap = torchsmc.BootstrapFilter(exact.Level(), 8)
    return {
        "bootstrap": bootstrap,
        "dict": torchsmc.BootstrapFilter(exact.Split(), 8, resampler="residual"),
        "function": torchsmc.BootstrapFilter(linear, 8, resampler=torchsmc.resampling.stratified),
        "guided": torchsmc.GuidedFilter(linear, 8, resampler="independent"),
        "auxiliary": torchsmc.AuxiliaryFilter(
            linear, 8, resampler=torchsmc.IndependentResampler(True, 3), ess_threshold=0.9
        ),
        "adapted": torchsmc.FullyAdaptedFilter(linear, 8, resampler="independent_weighted"),
        "nested": torchsmc.NestedFilter(linear, 8, 3),
        "abc": torchsmc.ABCFilter(linear, 8, 0.5),
        "rejection": torchsmc.RejectionFilter(linear, 8, 0.0),
        "islands": torchsmc.IslandFilter(bootstrap, 3),
        "auxiliary islands": torchsmc.IslandFilter(torchsmc.AuxiliaryFilter(linear, 8), 2),
        "marginalised": torchsmc.RaoBlackwellizedFilter(exact.Switching(), 8),
    }


def series_for(name):
    return torch.stack([Y, Y.flip(0)], 1) if name == "marginalised" else Y


def build(parameters):
    return torchsmc.BootstrapFilter(exact.Level(**parameters), 8)


def main():
    runs = {}
    for name, pf in filters().items():
        y = series_for(name)
        result = pf.run(y[:3], seed=1, history=True, quantiles=[0.5])
        runs[name] = (pf, result, pf.run(y[3:], state=result.state).log_likelihood)
    pf, result, _ = runs["bootstrap"]
    lagged, short = (
        smoothing.FixedLagSmoother(pf, 2, function=torch.sin),
        {"num_samples": 4, "seed": 0},
    )
    others = {
        "forecast": pf.forecast(result.state, 2, num_samples=4),
        "paths": pf.smooth(Y, num_paths=4),
        "marginals": smoothing.smooth_marginals(pf, Y),
        "lagged": (lagged, lagged.init(Y[0])),
        "kalman": exact.Level().kalman_filter(Y),
        "sample": torchsmc.WeightedSample(Y, -Y),
        "static": torchsmc.importance_resample(torch.cos, exact.Level().initial(), 4, 4),
        "chains": learning.pmmh(grid.PRIORS, build, Y, warmup_steps=2, **short),
        "smc2": learning.smc2(grid.PRIORS, build, Y, **short),
        "errors": diagnostics.standard_errors(pf, Y, num_replicates=3),
        "comparison": diagnostics.compare({"a": pf}, Y, reference=Y, num_runs=2),
        "step": torchsmc.Step(3),
    }
    torch.save({"runs": runs, **others}, Path(__file__).with_name("pickles_0_1_0.pt"))


if __name__ == "__main__":
    main()
