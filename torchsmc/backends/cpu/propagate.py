"""Runs single moves in the CPU kernel, for resamplers that the kernel does not implement."""

import math

import numpy as np
import torch
from torch import Size, Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.smc_step import KernelConfig
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.filter_steps import StepKind
from ...core.backend import Task
from ...data.series import Observation, Step
from ...tensors.pytree import State, leaves, map_instances, tree_map
from ..common.kernel_config import resampling_settings
from ..common.programs import LoadedProgram
from ..common.records import read_check_values
from ..common.step_inputs import StepInputs, pack_step_inputs, require_exact_integers
from .launch import Launch, prepare_launch
from .particle_buffers import ParticleBuffer

_SINGLE_PROGRAM = np.zeros(1, np.int64)  # The schedule of a launch with one program.


class CpuMover:
    """Moves particles whose ancestors a resampler has chosen in PyTorch."""

    def __init__(
        self, task: Task, kernel_config: KernelConfig, programs: dict[StepKind, LoadedProgram]
    ) -> None:
        require_exact_integers(leaves(task.particles) + leaves(task.series.data.inputs))
        self._task = task
        self._kernel_config = kernel_config
        self.programs = programs
        self._launches: LRUCache[tuple[ParticleBuffer, Launch, StepInputs]] = LRUCache(4)

    def __call__(
        self, x: State, log_weights: Tensor, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """Return the new particles and their incremental log weights, as `move_particles` does.

        The ancestors `x` and their log weights broadcast to `shape`. A block filter gets the
        incremental log weight of each block, not of each unit.
        """
        if y.missingness not in self.programs:
            raise Unsupported("this kind of step has no program")
        signature, loaded = self._task.model.signature, self.programs[y.missingness]
        stacked_y, steps = map_instances(lambda v: v[None], (y, step._replace(t=[step.t])))
        given = pack_step_inputs(stacked_y, steps, loaded.time_expressions, [0])
        size = math.prod(shape[: len(shape) - len(signature.batch)])
        key = (size, y.missingness)
        generations, launch, step_inputs = self._launches.get(key) or self._launches.put(
            key, self._prepare(loaded, size, given)
        )
        step_inputs.numbers[:] = given.numbers

        x = tree_map(lambda spec, leaf: leaf.expand(shape + spec.shape), signature.state, x)
        generations.put(0, x, log_weights.expand(shape))
        records = np.zeros((1, generations.batch_size, launch.record_size))
        launch.advance(step.t, 0, int(torch.randint(2**62, ())), records)
        check_values = read_check_values(
            records, [loaded.program], _SINGLE_PROGRAM, self._kernel_config, signature.batch
        )
        step_checks = {key: by_step[0] for key, by_step in check_values.items()}
        self._task.model.merge_checks(step_checks)  # type: ignore[arg-type]
        new, log_increments = generations.at(1)
        new = tree_map(lambda spec, leaf: leaf.view(shape + spec.shape), signature.state, new)
        if self._kernel_config.unit_blocks:
            return new, generations.block_log_weights().view(*shape, -1).to(signature.dtype)
        return new, log_increments.view(shape)

    def _prepare(
        self, loaded: LoadedProgram, size: int, step_inputs: StepInputs
    ) -> tuple[ParticleBuffer, Launch, StepInputs]:
        signature = self._task.model.signature
        resampling = resampling_settings(self._task.config, signature, self._kernel_config, size)
        generations = ParticleBuffer(signature, self._kernel_config, size, 2, resampling.candidates)
        launch = prepare_launch(
            generations, resampling, [loaded.with_step_inputs(step_inputs)], _SINGLE_PROGRAM
        )
        return generations, launch, step_inputs
