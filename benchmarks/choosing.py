"""Error against wall time, for classical, independent and nested resampling.

The model is linear, so the error is the distance from the Kalman mean, in posterior standard
deviations. The runs form one batch, so that the time measures work and not overhead.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchsmc
from examples.options import Options
from examples.papers.measure import show
from examples.papers.targets import WithoutProposal, stacked_targets
from torchsmc import BootstrapFilter, IndependentResampler

FILTERS = {  # From a model and M, at about M^2 draws a step.
    "systematic": lambda model, m: BootstrapFilter(model, m * m),
    "I-SIR": lambda model, m: BootstrapFilter(model, m, resampler="independent"),
    "I-SIR-w": lambda model, m: BootstrapFilter(model, m, resampler="independent_weighted"),
    "I-SIR-w, K = 16": lambda model, m: BootstrapFilter(
        model, m * m // 16, resampler=IndependentResampler(True, 16)
    ),
    "nested, K = 16": lambda model, m: torchsmc.NestedFilter(model, m * m // 16, 16),
}
SETTINGS = [(4, 10.0), (4, 2.0), (4, 0.3), (4, 0.05), (8, 2.0), (16, 2.0)]


def measured(pf: torchsmc.ParticleFilter, y: torch.Tensor, exact: object) -> tuple[float, float]:
    """Return the milliseconds per step of one filter, and its error."""
    start = time.perf_counter()
    means = pf.run(y, progress=False).mean
    milliseconds = 1e3 * (time.perf_counter() - start) / y.shape[:2].numel()
    return milliseconds, float(((means - exact.mean).square() / exact.variance).mean().sqrt())


def at(milliseconds: float, curve: list[tuple[float, float]]) -> float:
    """Return the error at a given time, by log-log interpolation of the measured points."""
    times, errors = np.log(sorted(curve)).T
    return float(np.exp(np.interp(np.log(milliseconds), times, errors)))


def main() -> None:
    options, rows = Options(__doc__), {}
    sizes, steps, runs = options.pick(((4, 5, 6), 3, 2), ((25, 50, 100, 200), 15, 24))
    figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    for ax, (dimension, sensor_sd) in zip(axes.flat, SETTINGS, strict=True):
        model = stacked_targets(dimension, sensor_sd**2)
        y = model.simulate(steps, (runs,))[1]
        exact, plain = model.kalman_filter(y), WithoutProposal(model)
        curves = {
            name: [measured(make(plain, size), y, exact) for size in sizes]
            for name, make in FILTERS.items()
        }
        budget, kept = curves["I-SIR"][-2][0], sizes[-2]
        row = {name: f"{at(budget, curve):.2f}" for name, curve in curves.items()}
        row[f"systematic, N = {kept}"] = (
            f"{measured(BootstrapFilter(plain, kept), y, exact)[1]:.2f}"
        )
        adapted = measured(torchsmc.FullyAdaptedFilter(model, kept), y, exact)
        rows[title := f"{dimension}, {sensor_sd:g}"] = row | {
            f"FA-APF, N = {kept}": f"{adapted[1]:.2f}"
        }
        for name, curve in curves.items():
            ax.loglog(*zip(*curve, strict=True), marker="o", markersize=3, linewidth=1, label=name)
        ax.set_title(f"dimension, sensor sd: {title}", fontsize="medium")
    figure.legend(axes[0, 0].lines, FILTERS, loc="outside upper center", ncols=len(FILTERS))
    figure.supxlabel("milliseconds per step")
    figure.supylabel("error, in posterior standard deviations")
    show("dimension, sensor sd", rows)
    options.save(figure, "choosing")


if __name__ == "__main__":
    main()
