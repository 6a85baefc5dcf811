"""The volatility of the S&P 500 from 1999 to 2018, by systematic and by independent resampling."""

import time

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import torchsmc
from examples.options import Options

options = Options(__doc__)
returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
returns = (returns - returns.mean()).astype("float32").iloc[: options.pick(30, None)]
model = torchsmc.models.StochasticVolatility(mu=-0.2, phi=0.985, sigma=0.18)
sizes = options.pick((100, 20), (100_000, 1000))

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
top.plot(returns, color="0.35", linewidth=0.4)
top.set(ylabel="daily return, %", title="S&P 500")
bottom.set(ylabel="log variance")

for resampler, size in zip(("systematic", "independent_weighted"), sizes, strict=True):
    pf = torchsmc.BootstrapFilter(
        model, size, resampler=resampler, compile=options.pick(False, True)
    )
    print(f"{resampler}, {size:,} particles: compiling", flush=True)
    start = time.perf_counter()
    pf.run(returns.iloc[:3])
    compiled = time.perf_counter()
    result = pf.run(returns, progress=True)
    print(
        f"log-likelihood {result.log_likelihood:.3f} in {time.perf_counter() - compiled:.1f} s, "
        f"after {compiled - start:.1f} s of compiling\n"
    )
    torchsmc.plot.estimates(result, label=resampler, ax=bottom)

print("Quadrature gives -6862.238 for all 5,030 days.")
print("Few particles give a noisier estimate, whose log is too low by half its variance.")
options.save(figure, "sp500")
