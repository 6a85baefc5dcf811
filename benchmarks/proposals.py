"""The automatic proposal, I-SIR and the bootstrap filter, at equal wall time.

Each filter runs alone and compiled, and its time includes tracing the model. The error is the
distance from the Kalman mean, or from that of a far larger filter, in posterior standard
deviations.
"""

import statistics
import time
import warnings
from typing import Any

import torchsmc
from examples.options import Options
from examples.papers.measure import show
from examples.trends import Trends, quarters
from torchsmc import BootstrapFilter, GuidedFilter

from .choosing import at

FILTERS = {  # From a model and a number of draws per step.
    "systematic": lambda model, n: BootstrapFilter(model, n, compile=True),
    "I-SIR": lambda model, n: BootstrapFilter(
        model, int(n**0.5), resampler="independent", compile=True
    ),
    "automatic": lambda model, n: GuidedFilter(model, n // 8, proposal="auto", compile=True),
}


def measured(pf: torchsmc.ParticleFilter, y: Any, exact: Any, runs: int) -> tuple[float, float]:
    """Return the median milliseconds and the median error of some runs."""
    seconds, errors = [], []
    for _ in range(runs):
        start = time.perf_counter()
        means = pf.run(y, progress=False).mean
        seconds.append(time.perf_counter() - start)
        errors.append(float(((means - exact.mean).square() / exact.variance).mean().sqrt()))
    return 1e3 * statistics.median(seconds), statistics.median(errors)


def main() -> None:
    options, cases, rows = Options(__doc__), {}, {}
    sizes = options.pick((100, 200), (2500, 10_000, 40_000, 160_000, 640_000))
    steps, runs = options.pick((4, 1), (80, 20))
    for count, sensor in ((4, 0.1), (4, 0.3), (2, 0.1)):
        y = quarters(steps).iloc[:, :count]
        model = Trends(y.iloc[0], sensor)
        cases[f"{count} US series, sensor sd {sensor}"] = model, y, model.linear().kalman_filter(y)
    for name, model in {
        "sharp range and bearing": torchsmc.models.RangeBearing(10.0, 0.05, 0.001),
        "stochastic volatility": torchsmc.models.StochasticVolatility(-1.0, 0.97, 0.2),
    }.items():
        y = model.simulate(steps)[1]
        cases[name] = model, y, FILTERS["automatic"](model, 30 * sizes[-1]).run(y, progress=False)
    warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
    for case, (model, y, exact) in cases.items():
        curves = {
            name: [measured(make(model, size), y, exact, runs) for size in sizes]
            for name, make in FILTERS.items()
        }
        for budget in (curves["automatic"][1][0], curves["automatic"][-1][0]):
            rows[f"{case}, {budget:.0f} ms"] = {
                k: f"{at(budget, x):.2g}" for k, x in curves.items()
            }
    show("model, run time", rows)


if __name__ == "__main__":
    main()
