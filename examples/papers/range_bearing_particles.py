"""The two figures of "Particle filters with independent resampling": M = N, and M = sqrt(N)."""

import math

import matplotlib.pyplot as plt

import torchsmc
from examples.options import Options
from examples.papers.measure import classical, draw, filtered_means, independent, rmse, show
from torchsmc.models import RangeBearing

options = Options(__doc__)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")

size, steps, runs = options.pick((10, 3, 4), (500, 30, 20), (500, 100, 100))
model = RangeBearing(10.0, 1.0, math.pi / 180)
x, y = model.simulate(steps, (runs,))
filters = {
    "classical": classical(model, size),
    "5 islands": torchsmc.IslandFilter(classical(model, size // 5), 5, interacting=False),
    "I-SIR": independent(model, size)["I-SIR"],
}
means = {name: filtered_means(pf, y) for name, pf in filters.items()}
show("M = N", {size: {name: rmse(estimates, x) for name, estimates in means.items()}})
for name, estimates in means.items():
    left.plot((estimates - x).square().sum(-1).mean(1).sqrt(), linewidth=1, label=name)
left.set(xlabel="step", ylabel="RMSE", title=f"M = N = {size}")
left.legend(fontsize="small")

steps, runs = options.pick((3, 4), (30, 100), (100, 100))
model, rows = RangeBearing(10.0, 0.05, math.pi / 3600), {}
x, y = model.simulate(steps, (runs,))
for size in options.pick((5,), (10, 32, 100)):
    filters = {
        "classical, M²": classical(model, size**2),
        "5 islands, M² in all": torchsmc.IslandFilter(
            classical(model, size**2 // 5), 5, interacting=False
        ),
        "I-SIR": independent(model, size)["I-SIR"],
    }
    rows[size] = {name: rmse(filtered_means(pf, y), x) for name, pf in filters.items()}
show("M", rows)
draw(right, rows, xlabel="M", ylabel="RMSE", yscale="log", title="M = √N, a sharp sensor")
options.save(figure, "range_bearing_particles")
