"""IS, SIR and FA estimates from one common set, from "A non asymptotical analysis of the optimal
SIR algorithm vs. the fully adapted auxiliary particle filter"."""

import matplotlib.pyplot as plt
import torch

import torchsmc
from examples.options import Options
from examples.papers.measure import average, show

options = Options(__doc__)
size, steps, runs = options.pick((10, 4, 10), (1000, 30, 1000))
model = torchsmc.models.LinearGaussian(0.2, 10.0, 5.0, 1.0)
y = model.simulate(steps, (runs,))[1].double()
exact = model.kalman_filter(y).mean

adapted = torchsmc.FullyAdaptedFilter(model, size, resampler="multinomial")
weighting = torchsmc.GuidedFilter(model, size, ess_threshold=0)
common, errors = adapted.init(y[0]), []
for t in range(1, steps):
    weighted = weighting.run(y[t : t + 1], state=common, seed=t).state
    common = adapted.step(common, y[t])
    errors.append(
        torch.stack([weighted.mean, weighted.sample(size).mean(0), common.mean]) - exact[t]
    )

squares = dict(zip(("IS", "SIR", "FA"), torch.stack(errors, 1).square(), strict=True))
show(
    "",
    {"MSE over FA's": {k: average(v.mean(0) / squares["FA"].mean()) for k, v in squares.items()}},
)

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
for name, values in squares.items():
    ax.plot(range(1, steps), values.mean(1) / squares["FA"].mean(1), linewidth=1, label=name)
ax.set(xlabel="step", ylabel="MSE over FA's")
ax.legend(fontsize="small")
options.save(figure, "linear_gaussian")
