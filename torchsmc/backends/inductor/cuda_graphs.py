"""Captures chunks of compiled steps as CUDA graphs, to avoid launching each kernel from Python.

A graph replays its kernels on the same memory. So everything that changes between chunks, including
the random keys and the step numbers, is copied into static buffers.
"""

from collections.abc import Callable

import torch
from torch import Tensor

STEPS = 16
"""The number of steps in one graph."""

Chunk = Callable[[list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor]]]
"""Maps a carry, and inputs with a row for each step, to the new carry and the stacked reports."""


class CapturedChunk:
    """A `Chunk` of `STEPS` steps as a CUDA graph, captured on example arguments."""

    def __init__(self, run_chunk: Chunk, carry: list[Tensor], columns: list[Tensor]) -> None:
        self._carry = [x.clone() for x in carry]
        self._columns = [x.clone() for x in columns]
        self._reports: list[Tensor] = []

        def work() -> None:
            new, self._reports = run_chunk(self._carry, self._columns)
            for buffer, value in zip(self._carry, [x.clone() for x in new], strict=True):
                buffer.copy_(value)

        self._replay = capture(work, carry[0].device)

    def __call__(
        self, carry: list[Tensor], columns: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Run the chunk. The returned carry is valid only until the next call."""
        for buffer, value in zip(self._carry + self._columns, carry + columns, strict=True):
            if value is not buffer:
                buffer.copy_(value)
        self._replay()
        return self._carry, [x.clone() for x in self._reports]


def capture(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Capture `work` as a CUDA graph, and return the function that replays it."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device):
        # A warm-up on a side stream lets Triton autotune, and cuBLAS allocate its workspace.
        side, current = torch.cuda.Stream(), torch.cuda.current_stream()
        side.wait_stream(current)
        with torch.cuda.stream(side):
            work()
        current.wait_stream(side)
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            work()
    return graph.replay
