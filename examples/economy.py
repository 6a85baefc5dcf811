"""Four precisely observed series, where independent resampling beats systematic resampling.

The error is the distance from the Kalman mean, in posterior standard deviations. Both bootstrap
filters rightly warn of degeneracy: in the recession of 1974, even I-SIR is far off for some
quarters.
"""

import statistics
import time
import warnings

import matplotlib.pyplot as plt
import torch

from examples.options import Options
from examples.trends import Trends, quarters
from torchsmc import BootstrapFilter, DegeneracyWarning, GuidedFilter


def main(options: Options) -> None:
    y, runs = quarters(options.pick(8, 80)), options.pick(2, 20, 100)
    model, dates = Trends(y.iloc[0]), y.index.to_timestamp()
    exact = model.linear().kalman_filter(y)
    filters = {
        "systematic": BootstrapFilter(model, 10_000, compile=True),
        "independent": BootstrapFilter(model, 100, resampler="independent", compile=True),
        'proposal="auto"': GuidedFilter(model, 1000, proposal="auto", compile=True),
    }
    print(f"Four US series, {len(y)} quarters: the median error of {runs} runs, in posterior sd")
    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    for color, (name, pf) in zip(("C3", "C0", "C2"), filters.items(), strict=True):
        means, seconds = [], []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DegeneracyWarning)
            for _ in range(runs):
                start = time.perf_counter()
                means.append(pf.run(y, progress=False).mean)
                seconds.append(time.perf_counter() - start)
        squares = ((torch.stack(means) - exact.mean).square() / exact.variance).mean(-1)
        label = f"{name}, {pf.num_particles:,} particles"
        errors, milliseconds = squares.mean(1).sqrt(), 1e3 * statistics.median(seconds)
        print(
            f"{label:33}{errors.median():6.2f} (worst {errors.max():6.2f}) in {milliseconds:.0f} ms"
            + f"; {len(caught)} runs warned" * bool(caught)
        )
        ax.semilogy(dates, squares.sqrt().T, color=color, linewidth=0.5, alpha=0.25)
        ax.semilogy(dates, squares.median(0).values.sqrt(), color=color, linewidth=1.6, label=label)
    ax.set(title="US output, consumption, income and prices: each run, and the median")
    ax.set(ylabel="error, in posterior standard deviations")
    ax.legend(loc="upper left")
    options.save(figure, "economy")


if __name__ == "__main__":
    main(Options(__doc__))
