"""Gradients in torchsmc: their speed, and their error against the Kalman filter.

python -m benchmarks.with_gradients
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Normal

import torchsmc
from torchsmc import Step
from torchsmc.models import LinearGaussian

from . import cases
from .bench import head, row
from .with_torchsmc import series

ACCURACY = {  # An autoregression: length, coefficient, transition sd and observation sd.
    "A series of 1,500 steps": (1500, 0.9, 0.5, 0.7),
    "Precise observations (a sharp sensor)": (200, 0.9, 1.0, 0.1),
    "Almost no transition noise": (200, 0.9, 0.03, 1.0),
}
ESTIMATORS = ("auto", "smoothed", "pathwise")


class Volatility(torchsmc.StateSpaceModel):
    def __init__(self) -> None:
        super().__init__()
        self.mu = torch.nn.Parameter(torch.tensor(cases.MU))
        self.phi = torch.nn.Parameter(torch.tensor(cases.PHI))
        self.sigma = torch.nn.Parameter(torch.tensor(cases.SIGMA))

    def initial(self) -> Normal:
        return Normal(self.mu, cases.STATIONARY_SD)

    def transition(self, x: Tensor, step: Step) -> Normal:
        return Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def likelihood(self, x: Tensor, step: Step) -> Normal:
        return Normal(0.0, (x / 2).exp())


def value_and_gradient(
    num_particles: int,
    steps: int,
    device: str,
    gradient: str = "auto",
    compile: bool = True,
    prepared: bool = False,
) -> Callable[[int], float]:
    """A run returns the gradient in mu, so that the libraries can be checked to agree."""
    y, model = series("volatility", steps, device), Volatility().to(device)
    pf = torchsmc.BootstrapFilter(model, num_particles, ess_threshold=1.0, compile=compile)

    f = pf.prepare(y) if prepared else None

    def run(seed: int) -> float:
        if f is None:
            total = pf.log_likelihood(y, seed=seed, gradient=gradient)
        else:  # As in a fit, the call has no seed of its own, and so may reuse earlier weights.
            torch.default_generator.manual_seed(seed)
            total = f.log_likelihood(gradient=gradient)
        return torch.autograd.grad(total, list(model.parameters()))[0].item()

    return run


def errors(case: str, gradient: str, num_particles: int = 500, runs: int = 20) -> list[float]:
    """Return the RMS errors of the gradient in the coefficient and in the transition noise.

    Each is divided by the square root of the Fisher information, which is the variance of the exact
    score over series drawn from the model.
    """
    steps, coefficient, noise, sensor = ACCURACY[case]

    def model(point: Tensor) -> LinearGaussian:
        return LinearGaussian(point[..., 0], point[..., 1] ** 2, 1.0, sensor**2)

    def scores(estimate: Callable[[LinearGaussian], Tensor], copies: int) -> Tensor:
        points = torch.tensor([coefficient, noise]).repeat(copies, 1).requires_grad_()
        return torch.autograd.grad(estimate(model(points)).sum(), points)[0]

    def filtered(model: LinearGaussian) -> Tensor:
        pf = torchsmc.BootstrapFilter(model, num_particles, compile=True)
        return pf.log_likelihood(y[:, 0], seed=0, gradient=gradient)

    y = model(torch.tensor([coefficient, noise])).simulate(steps, [400], seed=0)[1]
    exact = scores(lambda model: model.kalman_filter(y).log_likelihood, 400)
    squares = (scores(filtered, runs) - exact[0]).square().mean(0)
    return (squares / exact.square().mean(0)).sqrt().tolist()


def accuracy() -> None:
    """Print the errors of each estimator in each case."""
    head("Case (error in the coefficient; in the noise)", *ESTIMATORS)
    for case in ACCURACY:
        cells = ("; ".join(f"{x:.2f}" for x in errors(case, name)) for name in ESTIMATORS)
        print(row(case, *cells), flush=True)


if __name__ == "__main__":
    accuracy()
