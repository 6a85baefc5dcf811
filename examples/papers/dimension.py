"""Figure 4 of the 2017 paper: the error as the dimension of the state grows."""

import matplotlib.pyplot as plt

import torchsmc
from examples.options import Options
from examples.papers import measure
from examples.papers.measure import classical, equal_budget, filtered_means, independent, rmse
from examples.papers.targets import WithoutProposal, stacked_targets

options = Options(__doc__)
steps, runs = options.pick((3, 4), (20, 40), (20, 1000))
sizes = options.pick((5,), (100,), (100, 1000))
figure, axes = plt.subplots(
    1, len(sizes), figsize=(6 * len(sizes), 3.8), layout="constrained", squeeze=False
)

for ax, size in zip(axes[0], sizes, strict=True):
    rows = {}
    for dimension in options.pick((4,), (4, 8, 16, 32), (4, 8, 16, 24, 32, 40, 48)):
        model = stacked_targets(dimension)
        x, y = model.simulate(steps, (runs,))
        filters = {
            "classical, equal budget": classical(model, equal_budget(size)),
            "classical, M²": classical(model, size**2),
            "nested, K = M": torchsmc.NestedFilter(
                WithoutProposal(model), size, size, ess_threshold=1
            ),
            **independent(model, size),
        }
        rows[dimension] = {name: rmse(filtered_means(pf, y), x) for name, pf in filters.items()}
        rows[dimension]["Kalman"] = rmse(model.kalman_filter(y).mean, x)
    measure.show(f"dimension (M = {size})", rows)
    measure.draw(ax, rows, xlabel="dimension", ylabel="RMSE", yscale="log", title=f"M = {size}")
options.save(figure, "dimension")
