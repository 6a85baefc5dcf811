"""The volatility of the S&P 500 from 1999 to 2018."""

import time

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import torchsmc
from examples.options import Options


def main(options: Options) -> None:
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    returns = (returns - returns.mean()).astype("float32").iloc[: options.pick(30, None)]
    model = torchsmc.models.StochasticVolatility(mu=-0.2, phi=0.985, sigma=0.18)
    pf = torchsmc.BootstrapFilter(model, options.pick(100, 20_000), compile=True)
    pf.run(returns.iloc[:3])
    start = time.perf_counter()
    result = pf.run(returns, progress=False)
    seconds = time.perf_counter() - start
    print(f"S&P 500: {len(returns):,} days with {pf.num_particles:,} particles in {seconds:.1f} s")
    print(f"log-likelihood {result.log_likelihood:.2f}; quadrature gives -6862.24 for all the days")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
    top.plot(returns, color="0.35", linewidth=0.4)
    top.set(ylabel="daily return, %", title="S&P 500")
    torchsmc.plot.estimates(result, ax=bottom).set(ylabel="log variance")
    options.save(figure, "sp500")


if __name__ == "__main__":
    main(Options(__doc__))
