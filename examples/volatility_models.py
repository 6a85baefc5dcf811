"""Three volatility models of the S&P 500: fitted to 2013 and 2014, and backtested to 2018."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from arch.data import sp500
from torch import Tensor
from torch.distributions import Beta, HalfNormal, LogNormal, Normal, StudentT, Uniform

from examples.options import Options
from torchsmc import BootstrapFilter, Step, diagnostics, learning, plot
from torchsmc.models import StochasticVolatility


class HeavyTails(StochasticVolatility):
    """Returns have Student's t distribution."""

    def __init__(self, df: Tensor, **others: Tensor) -> None:
        super().__init__(**others)
        self.df = df

    def likelihood(self, x: Tensor, step: Step) -> StudentT:  # type: ignore[override]
        return StudentT(2 + self.df, 0.0, (x / 2).exp())


class Leverage(StochasticVolatility):
    """The shock to the volatility has the correlation `rho` with the day before's return."""

    def __init__(self, rho: Tensor, **others: Tensor) -> None:
        super().__init__(**others)
        self.rho = rho

    def transition(self, x: Tensor, step: Step) -> Normal:
        surprise = (step.previous_y * (-x / 2).exp()).clamp(-10, 10)
        mean = self.mu + self.phi * (x - self.mu) + self.sigma * self.rho * surprise
        return Normal(mean, self.sigma * torch.sqrt(1 - self.rho**2))


SHARED = {"mu": Normal(0.0, 1.0), "phi": Beta(20.0, 1.5), "sigma": HalfNormal(0.5)}
MODELS = {
    "normal": (StochasticVolatility, SHARED),
    "heavy tails": (HeavyTails, SHARED | {"df": LogNormal(2.0, 1.0)}),
    "leverage": (Leverage, SHARED | {"rho": Uniform(-1.0, 1.0)}),
}


def main(options: Options) -> None:
    prices = sp500.load()["Adj Close"]
    returns = (
        (100 * np.log(prices).diff())["2013":].astype("float32").iloc[: options.pick(30, None)]
    )
    start = options.pick(10, len(returns[:"2014"]))
    returns -= returns.iloc[:start].mean()

    fits, backtests = {}, {}
    for name, (model, priors) in MODELS.items():

        def build(
            parameters: dict[str, Tensor], size: int = 200, model: type = model
        ) -> BootstrapFilter:
            return BootstrapFilter(model(**parameters), size, compile=options.pick(False, True))

        fit = learning.smc2(priors, build, returns.iloc[:start], num_samples=options.pick(10, 400))
        print(f"{name}: {fit}\n")
        pf = build(fit.posterior.mean, options.pick(100, 10_000))
        fits[name] = fit
        backtests[name] = diagnostics.backtest(pf, returns, start=start, horizons=(1, 5), seed=0)

    best = max(backtests, key=lambda name: float(backtests[name].log_score[:, 0].mean()))
    table = {}
    for name, scores in backtests.items():
        behind, error = backtests[best].compare(scores)
        table[name] = {
            "log evidence": f"{fits[name].log_evidence:.1f} ± {fits[name].log_evidence_error:.1f}",
            "CRPS": f"{scores.crps[:, 0].mean():.4f}",
            "log score": f"{scores.log_score[:, 0].mean():.4f}",
            "behind the best": f"{behind[0]:.4f} ± {error[0]:.4f}",
            "at 5 days": f"{behind[1]:.4f} ± {error[1]:.4f}",
        }
    print(pd.DataFrame(table).T.to_string())
    print(f"\nThe {best} model predicts the next day best, over {len(returns) - start:,} days.")

    layout = [["lead"] * len(MODELS), list(MODELS)]
    figure, axes = plt.subplot_mosaic(layout, figsize=(9, 5.5), layout="constrained")
    for name, scores in backtests.items():
        lead = (scores.log_score - backtests["normal"].log_score)[:, 0].cumsum(0)
        axes["lead"].plot(scores.index, lead, linewidth=1.2, label=name)
        plot.pit(scores, ax=axes[name]).set_title(name)
    axes["lead"].set(ylabel="total log score, less normal's", title="S&P 500, one day ahead")
    axes["lead"].legend()
    options.save(figure, "volatility_models")


if __name__ == "__main__":
    main(Options(__doc__))
