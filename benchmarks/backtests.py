"""The cost of a backtest, in runs of the filter or of SMC² on the same data."""

import statistics
import time
from collections.abc import Callable
from functools import partial

from torch import Tensor
from torch.distributions import HalfNormal, Normal, Uniform

from examples.options import Options
from torchsmc import BootstrapFilter, diagnostics, learning
from torchsmc.models import StochasticVolatility

PRIORS = {"mu": Normal(0.0, 2.0), "phi": Uniform(0.0, 1.0), "sigma": HalfNormal(0.5)}


def ratio(backtest: Callable[..., object], base: Callable[..., object], rounds: int) -> float:
    """Return the median ratio of the two times, over rounds that follow a first, untimed one."""

    def seconds(run: Callable[..., object], seed: int) -> float:
        start = time.perf_counter()
        run(seed=seed, progress=False)
        return time.perf_counter() - start

    ratios = [seconds(backtest, seed) / seconds(base, seed) for seed in range(rounds + 1)]
    return statistics.median(ratios[1:])


def main(options: Options) -> None:
    model, rounds = StochasticVolatility(-0.2, 0.97, 0.2), options.pick(1, 3)
    y = model.simulate(options.pick(5, 1000), seed=0)[1]
    print("| Backtest of every row, one step ahead | Divided by | Ratio |\n| --- | --- | --- |")
    for size in options.pick([50], [1000, 10_000]):
        for mode, compile in {"eager": False, "compiled": True}.items():
            pf = BootstrapFilter(model, size, compile=compile)
            found = ratio(partial(diagnostics.backtest, pf, y), partial(pf.run, y), rounds)
            print(f"| fixed parameters, N = {size:,}, {mode} | `run` | {found:.1f} |", flush=True)

    def build(parameters: dict[str, Tensor]) -> BootstrapFilter:
        return BootstrapFilter(StochasticVolatility(**parameters), 100, compile=True)

    runs = (learning.backtest, learning.smc2)
    given = {"num_samples": options.pick(10, 500)}
    first, second = (partial(run, PRIORS, build, y[:300], **given) for run in runs)
    print(f"| learnt parameters, compiled | `smc2` | {ratio(first, second, rounds):.1f} |")


if __name__ == "__main__":
    main(Options(__doc__))
