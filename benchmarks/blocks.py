"""The block filter's cost against the bootstrap filter's, and I-SIR in blocks at equal time.

The units form a ring, and each is coupled to its neighbours. The model is linear, so the error is
the distance from the Kalman mean, in posterior standard deviations.
"""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from benchmarks.choosing import at
from examples.options import Options
from examples.papers.measure import show
from torchsmc import (
    BlockFilter,
    BootstrapFilter,
    IndependentResampler,
    ParticleFilter,
    StateSpaceModel,
    Step,
)
from torchsmc.models import LinearGaussian

RESAMPLERS: dict[str, Callable[[int], tuple[int, str | IndependentResampler]]] = {  # At M^2 draws.
    "systematic": lambda m: (m * m, "systematic"),
    "I-SIR": lambda m: (m, "independent"),
    "I-SIR, K = 16": lambda m: (m * m // 16, IndependentResampler(num_candidates=16)),
}
SETTINGS = [(2, 1.0), (4, 1.0), (4, 0.3), (8, 1.0), (8, 0.3), (16, 1.0)]


class Ring(StateSpaceModel):
    """Each unit keeps 0.7 of its state and takes 0.1 of each neighbour's."""

    def __init__(self, units: int, sensor_sd: float = 1.0) -> None:
        super().__init__()
        self.units = units
        self.sensor_sd = sensor_sd

    def initial(self) -> Distribution:
        return Independent(Normal(torch.zeros(self.units), 1.0), 1)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return Independent(Normal(_coupled(x), 1.0), 1)

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        return Independent(Normal(x, self.sensor_sd), 1)

    def linear(self) -> LinearGaussian:
        """Return the same model in matrix form, for the Kalman filter."""
        eye = torch.eye(self.units)
        return LinearGaussian(_coupled(eye), eye, eye, self.sensor_sd**2 * eye, 0 * eye[0], eye)


def _coupled(x: Tensor) -> Tensor:
    return 0.7 * x + 0.1 * (x.roll(1, -1) + x.roll(-1, -1))


def timed(filters: list[ParticleFilter], y: Tensor, repeats: int) -> list[float]:
    """Return each filter's shortest run in milliseconds. They alternate, and round 1 compiles."""
    least = [torch.inf] * len(filters)
    for _ in range(1 + repeats):
        for index, pf in enumerate(filters):
            start = time.perf_counter()
            pf.run(y, progress=False)
            least[index] = min(least[index], 1e3 * (time.perf_counter() - start))
    return least


def cost(units: int, size: int, steps: int) -> dict[str, str]:
    """Return a compiled bootstrap filter's time, and the block filter's as a multiple of it."""
    model = Ring(units)
    blocks = (1, 2, 4)
    filters: list[ParticleFilter] = [BootstrapFilter(model, size, compile=True)]
    filters += [BlockFilter(model, size, count, compile=True) for count in blocks]
    plain, *others = timed(filters, model.simulate(steps, seed=0)[1], repeats=5)
    ratios = {f"blocks={n}": f"{own / plain:.2f}" for n, own in zip(blocks, others, strict=True)}
    return {"bootstrap": f"{plain:.1f} ms"} | ratios


def errors(blocks: int, sensor_sd: float, sizes: tuple[int, ...], steps: int) -> dict[str, str]:
    """Return each resampler's error on 32 units, at I-SIR's run time for the middle size."""
    model = Ring(32, sensor_sd)
    y = model.simulate(steps, (4,), seed=0)[1]
    exact = model.linear().kalman_filter(y)

    def measured(size: int, resampler: str | IndependentResampler) -> tuple[float, float]:
        pf = BlockFilter(model, size, blocks, resampler=resampler, compile=True)
        squares = (pf.run(y, seed=0, progress=False).mean - exact.mean).square() / exact.variance
        return timed([pf], y, repeats=1)[0], float(squares.mean().sqrt())

    curves = {
        name: [measured(*setting(size)) for size in sizes] for name, setting in RESAMPLERS.items()
    }
    budget = curves["I-SIR"][len(sizes) // 2][0]
    row = {name: f"{at(budget, curve):.2f}" for name, curve in curves.items()}
    kept = sizes[len(sizes) // 2]
    return row | {f"systematic, N = {kept}": f"{measured(kept, 'systematic')[1]:.2f}"}


def main() -> None:
    options = Options(__doc__)
    units, size, steps = options.pick(((4,), 50, 3), ((25, 100, 400), 5000, 30))
    show("units", {str(count): cost(count, size, steps) for count in units})
    settings, sizes, steps = options.pick(
        (SETTINGS[:1], (4, 5, 6), 3), (SETTINGS, (32, 64, 128), 10)
    )
    compare = partial(errors, sizes=sizes, steps=steps)
    show("units in a block, sensor sd", {f"{n}, {sd:g}": compare(n, sd) for n, sd in settings})


if __name__ == "__main__":
    main()
