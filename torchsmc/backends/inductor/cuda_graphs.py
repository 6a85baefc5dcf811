"""Captures chunks of compiled steps as CUDA graphs, to avoid launching each kernel from Python.

A graph replays its kernels on the same memory. So everything that changes between chunks, including
the random keys, the step numbers and the constants, is copied into static buffers.
"""

from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor

STEPS = 16
"""The number of steps in one graph."""

Chunk = Callable[[list[Tensor], list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor]]]
"""Maps a carry, inputs with a row a step, and constants, to the new carry and stacked reports."""


class CapturedChunk:
    """A `Chunk` of `STEPS` steps as a CUDA graph, captured on example arguments."""

    def __init__(self, run_chunk: Chunk, *arguments: list[Tensor]) -> None:
        buffers = [[x.clone() for x in tensors] for tensors in arguments]
        self._carry = buffers[0]
        self._buffers = list(chain(*buffers))
        self._reports: list[Tensor] = []

        def work() -> None:
            new, self._reports = run_chunk(*buffers)
            for buffer, value in zip(self._carry, [x.clone() for x in new], strict=True):
                buffer.copy_(value)

        self._replay = capture(work, self._carry[0].device)

    def __call__(self, *arguments: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Run the chunk. The returned carry is valid only until the next call."""
        for buffer, value in zip(self._buffers, chain(*arguments), strict=True):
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
