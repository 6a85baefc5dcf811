"""What sub-steps and ragged panels cost on the CPU kernel, as ratios of run times.

The model is a double-well diffusion, taken by Euler steps.
"""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from examples.options import Options
from examples.papers.measure import show
from torchsmc import BootstrapFilter, StateSpaceModel, Step, TimeSeries

Call = Callable[[], object]


class DoubleWell(StateSpaceModel):
    """Each call of `transition` takes `unrolled` Euler steps, which together last `step.dt`."""

    def __init__(self, unrolled: int = 1) -> None:
        super().__init__()
        self.unrolled = unrolled

    def initial(self) -> Distribution:
        return Normal(0.0, 1.0)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        dt = step.dt / self.unrolled
        for _ in range(self.unrolled):
            x = x + (x - x**3) * dt + 0.5 * dt.sqrt() * torch.randn_like(x)
        return x

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        return Normal(x, 0.5)


def seconds(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def compared(call: Call, baseline: Call, repeats: int = 5) -> dict[str, str]:
    """Return the shortest time of each call, taken in turns, and their ratio."""
    rounds = [(seconds(call), seconds(baseline)) for _ in range(repeats)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    return {
        "ms": f"{1e3 * ours:.1f}",
        "baseline, ms": f"{1e3 * theirs:.1f}",
        "ratio": f"{ours / theirs:.2f}",
    }


def filtering(data: TimeSeries, size: int, unrolled: int = 1) -> Call:
    return partial(BootstrapFilter(DoubleWell(unrolled), size, compile=True).log_likelihood, data)


def main() -> None:
    size, steps, substeps, units = Options(__doc__).pick((50, 4, 3, 3), (10_000, 100, 20, 100))
    y, times = DoubleWell().simulate(steps, max_dt=0.1, seed=0)[1], 0.2 * torch.arange(steps)

    def cut(count: int, rows: int = steps) -> TimeSeries:
        return TimeSeries(y[:rows], times[:rows], max_dt=0.2001 / count)

    lengths = [steps, *[max(1, steps // 10)] * (units - 1)]
    ragged = TimeSeries([y[:n] for n in lengths], [times[:n] for n in lengths])
    rows = round(sum(lengths) / units)
    even = TimeSeries([y[:rows]] * units, [times[:rows]] * units)
    ratios = {
        f"{substeps} sub-steps, against the same unrolled by hand": compared(
            filtering(cut(substeps), size), filtering(cut(1), size, substeps)
        ),
        "start-up with 365 sub-steps, against 1": compared(
            filtering(cut(365, 3), 16), filtering(cut(1, 3), 16)
        ),
        "a ragged panel, against an even one of as many rows": compared(
            filtering(ragged, size), filtering(even, size)
        ),
    }
    show("case", ratios)


if __name__ == "__main__":
    main()
