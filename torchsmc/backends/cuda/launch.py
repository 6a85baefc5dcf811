"""Copies the numbers of some steps to the device, launches the kernel, and reads the records."""

import ctypes
import math
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir.smc_step import KernelConfig
from ...compiler.ir.step_layout import SUBSTEP_COUNTER
from ...data.series import Series
from ..common.kernel_config import ResamplingSettings
from ..common.programs import RunnableProgram
from ..common.step_inputs import row_counters
from .driver import Kernel, kind_of
from .particle_buffers import WARP, DeviceBuffer
from .source import ENTRY_POINT, MAX_THREADS, WORK_COLUMNS, StepCode, kernel_file, kernel_source

# A block may have 48 KiB of shared memory on any device. The CDF takes up to 32 KiB of it.
_MAX_SHARED_CDF = 4096
MAX_HOISTED = 1900
"""The most terms that the rest of the shared memory holds."""

# The work of one multiprocessor in one launch, in terms. It is meant to take well under a second,
# since Ctrl-C waits for it, and a GPU that drives a display ends a launch of a few seconds.
_MAX_TERMS_PER_LAUNCH = 2e9
_KERNEL_TERMS = 200  # Roughly the kernel's own work on one particle.


class Arguments(ctypes.Structure):
    """The struct in `kernel/arguments.cuh`, whose fields are all integers or addresses."""

    _fields_ = tuple(
        (name, ctypes.c_uint64)
        for name in re.findall(r"^  [\w *]+ (\w+);", kernel_file("arguments"), re.MULTILINE)
    )


class CudaLaunch:
    """The `KernelLaunch` in which row i of the series runs `programs[schedule[i]]`.

    The caller may change the programs' constants and step inputs between calls.
    """

    def __init__(
        self,
        generations: DeviceBuffer,
        resampling: ResamplingSettings,
        programs: Sequence[RunnableProgram],
        schedule: np.ndarray,
        series: Series,
    ) -> None:
        config = generations.kernel_config
        self.record_size = (
            config.first_flag + 1 + max(len(x.program.error_sources) for x in programs)
        )
        self._generations = generations
        self._resampling = resampling
        self._programs = programs
        self._schedule = schedule
        self._start = series.data.start
        self._device = generations.signature.device
        code = tuple(StepCode(x.program.code, x.is_first) for x in programs)
        self._kernel = load_kernel(config, code, self._device)
        self._tables = self._to_device(_stack_padded([x.program.lowered.table for x in programs]))
        counters = row_counters(series)
        is_between = counters >= SUBSTEP_COUNTER
        thresholds = np.where(is_between, resampling.threshold_between, float(resampling.threshold))
        self._by_row = {
            "kinds": self._to_device(schedule),
            "counters": self._to_device(counters),
            "thresholds": self._to_device(thresholds),
        }
        if (idle := series.idle()) is not None:
            self._by_row["idle"] = idle.to(self._device).contiguous()

    def max_steps(self) -> int:
        """See `KernelLaunch`."""
        generations = self._generations
        terms = _KERNEL_TERMS + max(x.program.code.num_terms for x in self._programs)
        moves = generations.size * self._resampling.candidates
        rounds = math.ceil(generations.batch_size / kind_of(self._device).multiprocessors)
        return max(1, int(_MAX_TERMS_PER_LAUNCH / (terms * moves * rounds)))

    def advance(self, t: int, start_slot: int, key: int, records: np.ndarray) -> None:
        """See `KernelLaunch`. Copying the records back is its one read of the device."""
        generations = self._generations
        rows = slice(t - self._start, t - self._start + len(records))
        constants = _stack_padded([x.constants for x in self._programs])
        step_inputs = self._step_inputs(rows)
        written = torch.zeros(records.shape, dtype=torch.float64, device=self._device)
        has_shared_cdf = generations.size <= _MAX_SHARED_CDF
        fields = {
            "size": generations.size,
            "stride": generations.stride,
            "generation_bytes": generations.rings.shape[-1],
            "depth": generations.depth,
            "rings": generations.rings,
            "work": generations.rings.new_empty(
                (generations.batch_size, WORK_COLUMNS, generations.stride)
            ),
            "has_shared_cdf": has_shared_cdf,
            "candidates": self._resampling.candidates,
            "draws_ancestors": self._resampling.draws_ancestors,
            "group_size": self._resampling.group_size,
            "constants": self._to_device(constants),
            "num_constants": constants.shape[-1],
            "tables": self._tables,
            "num_fetches": self._tables.shape[-1],
            "steps": len(records),
            "start_slot": start_slot,
            "key": key,
            "step_inputs": self._to_device(step_inputs),
            "num_step_inputs": step_inputs.shape[-1],
            "idle": 0,
            **{name: x[rows] for name, x in self._by_row.items()},
            "records": written,
            "record_size": self.record_size,
        }
        threads = min(WARP * math.ceil(generations.size / WARP), MAX_THREADS)
        shared_bytes = 8 * generations.size * has_shared_cdf
        self._kernel.launch(generations.batch_size, threads, shared_bytes, pack_arguments(fields))
        torch.from_numpy(records).copy_(written)  # It waits, so `fields` outlives the kernel.

    def _step_inputs(self, rows: slice) -> np.ndarray:
        """Return for each step the row of inputs that its own program reads."""
        kinds = self._schedule[rows]
        packed = np.zeros((len(kinds), max(x.step_inputs.shape[1] for x in self._programs)))
        for kind, program in enumerate(self._programs):
            numbers = program.step_inputs[rows][kinds == kind]
            packed[kinds == kind, : numbers.shape[1]] = numbers
        return packed

    def _to_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)


def pack_arguments(fields: dict) -> Arguments:
    """Return the struct with these integers, and with the addresses of these contiguous tensors."""
    values = (fields[name] for name, *_ in Arguments._fields_)
    return Arguments(*(x.data_ptr() if isinstance(x, Tensor) else x for x in values))


@cache
def load_kernel(config: KernelConfig, code: tuple[StepCode, ...], device: torch.device) -> Kernel:
    """Return the kernel of these programs. Batches of any size have the same one."""
    return Kernel(kernel_source(config, code), ENTRY_POINT, device)


def _stack_padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays that differ only in the size of their last dimension."""
    width = max(x.shape[-1] for x in arrays)
    stacked = np.zeros((len(arrays), *arrays[0].shape[:-1], width), arrays[0].dtype)
    for padded, x in zip(stacked, arrays, strict=True):
        padded[..., : x.shape[-1]] = x
    return stacked
