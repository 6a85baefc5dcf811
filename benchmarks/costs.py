"""The cost of each of torchsmc's options, as ratios of runs that alternate in one process."""

import math
import statistics
import sys
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

from .bench import head, row
from .cases import SIZES, Size
from .with_torchsmc import filtering
from .worker import timed

ROUNDS = 7
DEVICE = sys.argv[1] if len(sys.argv) > 1 else "cpu"


def ratios(base: dict[str, Any], *changes: dict[str, Any]) -> list[float]:
    """Return the median ratio of each changed case's time to the base's in the same round."""
    runs = [filtering("volatility", device=DEVICE, **base | change) for change in ({}, *changes)]
    rounds = [[timed(run, seed)[0] for run in runs] for seed in range(ROUNDS + 1)][1:]
    return [statistics.median(times[i] / times[0] for times in rounds) for i in range(1, len(runs))]


class Counter(TorchDispatchMode):
    """Counts the operations that are not views. On a GPU each launches a kernel or more."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def operations(steps: int) -> int:
    run = filtering("volatility", Size(1000, steps), DEVICE)
    with Counter() as counter:
        run(0)
    return counter.count


def main() -> None:
    head("N", "mode", "`run`", "adaptive", "multinomial")
    options = ({"method": "run"}, {"ess_threshold": 0.5}, {"resampler": "multinomial"})
    for label in ("1,000", "100,000", "256 x 1,000"):
        for compile in (False, True):
            found = ratios({"size": SIZES[label], "compile": compile}, *options)
            print(
                row(label, "compiled" if compile else "eager", *(f"{r:.2f}" for r in found)),
                flush=True,
            )

    head("Time of", "Divided by the time of", "Ratio")
    large, table = SIZES["1,000,000"], Size(1000, 200)
    kinds = ({"size": table, "resampler": name} for name in ("independent", "independent_weighted"))
    plain, weighted = ratios({"size": large, "compile": True}, *kinds)
    each = plain * math.prod(large) / (math.prod(table) * table.particles)
    particle = "one particle of a classical filter at N = 1,000,000"
    print(row("one I-SIR candidate at N = 1,000, compiled", particle, f"{each:.2f}"))
    print(row("I-SIR-w, compiled", "I-SIR", f"{weighted / plain:.2f}"))
    for compile in (False, True):
        base = Size(100_000, 50)
        grown = [base._replace(particles=1_000_000), base._replace(steps=500)]
        found = ratios({"size": base, "compile": compile}, *({"size": size} for size in grown))
        found += ratios(
            {"size": Size(1000, 100, 25), "compile": compile}, {"size": Size(1000, 100, 256)}
        )
        mode = "compiled" if compile else "eager"
        name = f"ten times the particles; the steps; the batch size, {mode}"
        print(
            row(name, "the original run", "; ".join(f"{ratio:.1f}" for ratio in found)), flush=True
        )
    print(f"\nOperations in an eager step: {(operations(12) - operations(2)) // 10}")


if __name__ == "__main__":
    main()
