"""Births per woman in six small countries, each reported in its own few years: a ragged panel.

The data are the World Bank's World Development Indicators, as statsmodels ships them. The log of
each rate is a Brownian motion with a drift of its own, and the countries share the noise.
"""

import matplotlib.pyplot as plt
import torch
from statsmodels.datasets import fertility
from torch import Tensor
from torch.distributions import LogNormal, Normal

import torchsmc
from examples.options import Options
from torchsmc import learning, plot

COUNTRIES = ["Bermuda", "Dominica", "Greenland", "Liechtenstein", "Serbia", "Seychelles"]


class Fertility(torchsmc.StateSpaceModel):
    def __init__(self, drift: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.drift, self.noise = drift, noise

    def initial(self) -> LogNormal:
        return LogNormal(0.8, 0.4)

    def transition(self, x: Tensor, step: torchsmc.Step) -> LogNormal:
        return LogNormal(x.log() + self.drift * step.dt, self.noise * step.dt.sqrt())

    def likelihood(self, x: Tensor, step: torchsmc.Step) -> LogNormal:
        return LogNormal(x.log(), 0.04)


def build(parameters: dict[str, Tensor]) -> torchsmc.ParticleFilter:
    return torchsmc.BootstrapFilter(Fertility(**parameters), options.pick(100, 1000), compile=True)


options = Options(__doc__)
table = fertility.load_pandas().data.set_index("Country Name").rename_axis("country")
table = table.loc[COUNTRIES, "1960":].rename(columns=int)
frame = table.melt(var_name="year", value_name="births", ignore_index=False).dropna().sort_index()
data = torchsmc.TimeSeries.from_frame(frame, unit="country", time="year", observed="births")
print(data)

priors = {"drift": Normal(torch.zeros(len(COUNTRIES)), 0.02), "noise": LogNormal(-3.5, 0.7)}
draws = options.pick(20, 1000)
chains = learning.pmmh(priors, build, data, num_samples=draws, warmup_steps=draws)
print(chains)

smoothed = learning.smooth(chains, build, data, num_paths=options.pick(20, 500))
future = learning.forecast(chains, build, data, times=range(2014, 2026), num_samples=draws)
print(future.to_frame().loc["Dominica", ["state.mean", "state.q0.05", "state.q0.95"]].tail(3))

figure, axes = plt.subplots(2, 3, sharex=True, sharey=True, figsize=(11, 6), layout="constrained")
plot.estimates(smoothed, data, ax=axes)
plot.forecast(future, ax=axes)
for ax in axes[:, 0]:
    ax.set(ylabel="births per woman")
options.save(figure, "fertility")
