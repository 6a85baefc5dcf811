"""Calm and stormy regimes in US growth, beside statsmodels' exact Markov-switching filter.

Each regime has its own mean and variance. The model is a Pyro program, and so is its prior.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import statsmodels.api as sm
import torch
from pyro.infer import MCMC
from torch import Tensor

import torchsmc
from examples.options import Options


def us_growth() -> pd.Series:
    """Return the growth of real GDP, in per cent per quarter, from 1959 to 2009."""
    output = sm.datasets.macrodata.load_pandas().data["realgdp"]
    output.index = pd.date_range("1959", periods=len(output), freq="QS")
    return (100 * np.log(output).diff()).dropna().astype("float32")


def regimes(leave: Tensor, mean: Tensor, sd: Tensor) -> torchsmc.StateSpaceModel:
    """Each parameter is a pair: for calm quarters, and for stormy ones."""

    def initial() -> Tensor:
        return pyro.sample("stormy", dist.Bernoulli(leave[0] / leave.sum()))

    def transition(stormy: Tensor, step: torchsmc.Step) -> Tensor:
        return pyro.sample("stormy", dist.Bernoulli(torch.lerp(leave[0], 1 - leave[1], stormy)))

    def likelihood(stormy: Tensor, step: torchsmc.Step) -> None:
        pyro.sample("growth", dist.Normal(torch.lerp(*mean, stormy), torch.lerp(*sd, stormy)))

    return torchsmc.StateSpaceModel.from_functions(initial, transition, likelihood)


def program(growth: Tensor) -> None:
    with pyro.plate("regime", 2):
        leave = pyro.sample("leave", dist.Beta(1.0, 9.0))
        mean = pyro.sample("mean", dist.Normal(0.8, 0.5))
        rise = pyro.sample("rise", dist.LogNormal(-0.7, 0.7))  # The second regime is the stormier.
    pf = torchsmc.BootstrapFilter(regimes(leave, mean, rise.cumsum(-1)), 500, compile=True)
    pyro.sample("y", torchsmc.pyro.ParticleHMM(pf, len(growth)), obs=growth)


def main(options: Options) -> None:
    growth = us_growth()
    exact = sm.tsa.MarkovRegression(growth.astype(float), 2, switching_variance=True).fit()
    stay, back, *means_and_variances = exact.params
    fitted = torch.tensor([1 - stay, back, *means_and_variances], dtype=torch.float32).view(3, 2)
    order = fitted[2].argsort()
    leave, mean, variance = fitted[:, order]
    truth = exact.filtered_marginal_probabilities[int(order[1])]

    pf = torchsmc.BootstrapFilter(regimes(leave, mean, variance.sqrt()), 20_000, compile=True)
    result = pf.run(growth)
    error = np.abs(result.mean.numpy() - truth).max()
    print(f"log-likelihood: {result.log_likelihood:.2f}, and {exact.llf:.2f} in statsmodels")
    print(f"the filtered P(stormy) is within {error:.3f} of statsmodels' in every quarter")

    y, steps = torch.tensor(growth.to_numpy()), options.pick(5, 4000)
    mcmc = MCMC(torchsmc.pyro.PMMH(program), num_samples=steps, warmup_steps=steps // 2)
    mcmc.run(y)
    draws = mcmc.get_samples(options.pick(2, 400))
    stormy = torchsmc.pyro.sample_states(program, draws, y)["y"]
    future = torchsmc.pyro.forecast(program, draws, y, num_steps=4)["y"]
    low, high = future.observations["growth"].mean(0).quantile(torch.tensor([0.05, 0.95]))
    print(f"growth over the next year: from {low:.1f} to {high:.1f}% a quarter, 90% interval")

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
    top.plot(growth, color="0.3", linewidth=1)
    top.set(title="Regimes in the growth of US real GDP", ylabel="% a quarter")
    smoothed = "given all the data, with the parameters' uncertainty"
    bottom.fill_between(growth.index, stormy.mean(0), color="C1", alpha=0.25, label=smoothed)
    bottom.plot(truth, color="0.7", linewidth=4, label="filtered, exactly, by statsmodels")
    bottom.plot(growth.index, result.mean, color="C0", linewidth=1, label="filtered by particles")
    bottom.set(ylabel="probability of the stormy regime")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    options.save(figure, "regimes")


if __name__ == "__main__":
    main(Options(__doc__))
