"""Lorenz-96 in 40 dimensions, where a small ensemble succeeds and thousands of particles fail."""

import warnings

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.distributions import Independent, Normal

import torchsmc
from examples.options import Options
from torchsmc import BootstrapFilter, EnsembleKalmanFilter

UNITS, FORCING, DT = 40, 8.0, 0.05


class Lorenz96(torchsmc.StateSpaceModel):
    """One Runge-Kutta step with no noise, and a noisy observation of every coordinate."""

    def initial(self) -> Independent:
        return Independent(Normal(torch.eye(UNITS)[0], 0.001**0.5), 1)

    def transition(self, x: Tensor, step: torchsmc.Step) -> Tensor:
        a = derivative(x)
        b = derivative(x + DT / 2 * a)
        c = derivative(x + DT / 2 * b)
        d = derivative(x + DT * c)
        return x + DT / 6 * (a + 2 * b + 2 * c + d)

    def likelihood(self, x: Tensor, step: torchsmc.Step) -> Independent:
        return Independent(Normal(x, 1.0), 1)


def derivative(x: Tensor) -> Tensor:
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + FORCING


def taper(width: float = 4.0) -> Tensor:
    """Return the localisation weights: a Gaussian function of the distance round the circle."""
    distance = (torch.arange(UNITS)[:, None] - torch.arange(UNITS)).abs()
    return (-0.5 * (distance.minimum(UNITS - distance) / width) ** 2).exp()


def main(options: Options) -> None:
    model, size = Lorenz96(), options.pick(50, 5000)
    states, y = model.simulate(options.pick(10, 400, 2000))
    filters = {
        f"bootstrap, {size:,} particles": BootstrapFilter(model, size),
        "ensemble, 10 members": EnsembleKalmanFilter(model, 10, 1.06),
        "ensemble, 10 members, localised": EnsembleKalmanFilter(model, 10, 1.06, taper()),
        "ensemble, 40 members": EnsembleKalmanFilter(model, 40, 1.06),
    }
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
    field = top.imshow(states.T.numpy(), aspect="auto", cmap="RdBu_r", origin="lower")
    figure.colorbar(field, ax=top)
    top.set(title="Lorenz-96: the true state, and the error of each filter", ylabel="coordinate")
    print(f"Lorenz-96, {len(y)} steps: the mean RMS error of the filtered mean")
    for color, (name, pf) in zip(("C3", "C1", "C2", "C0"), filters.items(), strict=True):
        with warnings.catch_warnings():  # The bootstrap filter rightly warns of degeneracy.
            warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
            errors = (pf.run(y, progress=False).mean - states).square().mean(-1).sqrt()
        print(f"{name:33}{errors.mean():5.2f}")
        bottom.semilogy(errors, color=color, linewidth=1.2, label=name)
    bottom.axhline(1.0, color="gray", linestyle=":", label="the observations alone")
    bottom.set(xlabel="step", ylabel="RMS error")
    bottom.legend(loc="lower right", ncols=2, fontsize="small")
    options.save(figure, "lorenz")


if __name__ == "__main__":
    main(Options(__doc__))
