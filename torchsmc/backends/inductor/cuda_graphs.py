"""Stretches of compiled steps as CUDA graphs, which spare the launches from Python.

A graph repeats its kernels on the very same memory. So whatever changes between stretches, the
keys and the step numbers included, is copied into buffers that last.
"""

from collections.abc import Callable

import torch
from torch import Tensor

STEPS = 16
"""In one graph."""

Stretch = Callable[[list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor]]]
"""From a carry and columns with a row for each step, to the new carry and the stacked reports."""


class Replay:
    """A `Stretch` of `STEPS` steps, captured on arguments like these."""

    def __init__(self, stretch: Stretch, carry: list[Tensor], columns: list[Tensor]) -> None:
        self._carry = [x.clone() for x in carry]
        self._columns = [x.clone() for x in columns]
        self._reports: list[Tensor] = []

        def work() -> None:
            new, self._reports = stretch(self._carry, self._columns)
            for buffer, value in zip(self._carry, [x.clone() for x in new], strict=True):
                buffer.copy_(value)

        self._replay = capture(work, carry[0].device)

    def __call__(
        self, carry: list[Tensor], columns: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """As the stretch. The carry that it returns is only good until the next call."""
        for buffer, value in zip(self._carry + self._columns, carry + columns, strict=True):
            if value is not buffer:
                buffer.copy_(value)
        self._replay()
        return self._carry, [x.clone() for x in self._reports]


def capture(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """What repeats the kernels of `work`."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device):
        # A first run, off the caller's stream, lets Triton tune and cuBLAS take its workspace.
        side, own = torch.cuda.Stream(), torch.cuda.current_stream()
        side.wait_stream(own)
        with torch.cuda.stream(side):
            work()
        own.wait_stream(side)
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            work()
    return graph.replay
