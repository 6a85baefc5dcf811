"""The two ARCH studies of "Optimal SIR algorithm vs. fully adapted auxiliary particle filter"."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchsmc
from examples.options import Options
from examples.papers.measure import Figure, average, draw, rmse, show
from torchsmc.models import ARCH

MULTINOMIAL = {"resampler": "multinomial", "ess_threshold": 1}


def optimal_sir(model: ARCH, y: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The mean after resampling, which is the paper's estimate, and how many particles survive."""
    padded = torch.cat([y, y[:1] * torch.nan])  # One more step records the last resampling.
    result = torchsmc.GuidedFilter(model, size, **MULTINOMIAL).run(padded, history=True)
    survivors = result.ancestors[1:]
    distinct = 1 + (survivors.diff(dim=1) > 0).sum(1)
    return result.particles[:-1].gather(1, survivors).mean(1), distinct.double()


def adapted(model: ARCH, y: Tensor, size: int) -> Tensor:
    return torchsmc.FullyAdaptedFilter(model, size, **MULTINOMIAL).run(y).mean


options = Options(__doc__)
steps, runs = options.pick((5, 10), (50, 400))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")

model, rows = ARCH(1.0, 0.1, 3.0), {}
x, y = model.simulate(steps, (runs,))
exact = adapted(model, y, options.pick(50, 4000))


def against_truth(means: Tensor) -> Figure:
    """Return the RMSE, with a standard error that leaves out what all filters share.

    All filters run on the same series, so only their distance to `exact` is uncertain.
    """
    floor, excess = rmse(exact, x).value, average((means - exact).square().mean(0))
    root = (floor**2 + excess.value) ** 0.5
    return Figure(root, excess.error / (2 * root))


print(f"With 4,000 particles: {rmse(exact, x)}. That error is common to the whole table.")
for size in options.pick((5, 10), (50, 100, 200, 400, 800)):
    means = {"optimal SIR": optimal_sir(model, y, size)[0], "FA-APF": adapted(model, y, size)}
    rows[size] = {name: against_truth(estimates) for name, estimates in means.items()}
show("N", rows)
draw(left, rows, xlabel="N", ylabel="RMSE", title="(1, 0.1, 3)")

model = ARCH(*torch.tensor([9.0, 5.0, 1.0], dtype=torch.float64))
x, y = model.simulate(steps, (runs,))
sir, distinct = optimal_sir(model, y, 50)
squares = {"optimal SIR": (sir - x) ** 2, "FA-APF": (adapted(model, y, 50) - x) ** 2}
summary = {f"MSE of {name}": average(values.mean(0)) for name, values in squares.items()}
show("N", {50: summary | {"distinct particles": average(distinct.mean(0))}})
for name, values in squares.items():
    right.plot(values.mean(1), linewidth=1, label=name)
right.set(xlabel="step", ylabel="MSE", title="(9, 5, 1), N = 50")
right.legend(fontsize="small")
options.save(figure, "arch_adapted")
