"""Figure 3 of the 2017 paper: range and bearing at equal budget, and at equal wall time."""

import math
import time

import matplotlib.pyplot as plt

import torchsmc
from examples.options import Options
from examples.papers import measure
from examples.papers.measure import classical, equal_budget, filtered_means, independent, rmse

options = Options(__doc__)
steps, runs = options.pick((3, 4), (30, 200), (30, 1000))
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

for ax, (range_sd, parts) in zip(axes, [(0.25, 720), (0.05, 3600)], strict=True):
    model, rows = torchsmc.models.RangeBearing(10.0, range_sd, math.pi / parts), {}
    x, y = model.simulate(steps, (runs,))
    for size in options.pick((5,), (20, 30, 50), (10, 20, 30, 40, 50, 75, 100)):
        filters = {
            "classical, equal budget": classical(model, equal_budget(size)),
            "5 islands": torchsmc.IslandFilter(classical(model, equal_budget(size) // 5), 5),
            "classical, M²": classical(model, size**2),
            "nested, K = M": torchsmc.NestedFilter(model, size, size, ess_threshold=1),
            **independent(model, size),
        }
        rows[size], seconds = {}, {}
        for name, pf in filters.items():
            start = time.perf_counter()
            rows[size][name] = rmse(filtered_means(pf, y), x)
            seconds[name] = time.perf_counter() - start
        as_long = classical(model, round(size**2 * seconds["I-SIR"] / seconds["classical, M²"]) + 1)
        rows[size]["classical, equal time"] = rmse(filtered_means(as_long, y), x)
    title = f"range sd {range_sd}, bearing sd π/{parts}"
    print(title)
    measure.show("M", rows)
    measure.draw(ax, rows, xlabel="M", ylabel="RMSE", title=title)
options.save(figure, "range_bearing_budget")
