"""The job of `with_dapper` in torchsmc."""

from collections.abc import Callable

from examples.lorenz import Lorenz96, taper
from torchsmc import EnsembleKalmanFilter


def lorenz(num_particles: int, steps: int, local: bool, device: str) -> Callable[[int], float]:
    """A run returns the mean error of the filtered mean."""
    model = Lorenz96()
    states, y = (series.to(device) for series in model.simulate(steps, seed=1))
    pf = EnsembleKalmanFilter(model, num_particles, 1.06, taper() if local else None)

    def run(seed: int) -> float:
        mean = pf.run(y, seed=seed, progress=False).mean
        return (mean - states).square().mean(-1).sqrt().mean().item()

    return run
