"""Single moves in the kernel, for the resamplers that it does not know."""

import math

import numpy as np
import torch
from torch import Size, Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.smc_step import KernelConfig
from ...compiler.nests import map_nest
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.filter_steps import StepKind
from ...core.backend import Task
from ...data.series import Observation, Step
from ...tensors.pytree import State, leaves, tree_map
from .kernel_config import selection_of
from .launch import Launch, prepare
from .particle_buffers import ParticleBuffer
from .programs import Loaded
from .records import witnesses_of
from .step_inputs import Rows, require_exact, rows_of

_ONLY = np.zeros(1, np.int64)  # The schedule of a launch with one program.


class CpuMover:
    """Moves particles whose ancestors a resampler has chosen in PyTorch."""

    def __init__(self, task: Task, form: KernelConfig, programs: dict[StepKind, Loaded]) -> None:
        require_exact(leaves(task.particles) + leaves(task.series.data.inputs))
        self._task = task
        self._form = form
        self._programs = programs
        self._launches: LRUCache[tuple[ParticleBuffer, Launch, Rows]] = LRUCache(4)

    def __call__(
        self, x: State, log_weights: Tensor, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """As `moved`. The ancestors `x` and their weights broadcast to `shape`.

        A filter in blocks gets the log ratio of each block, not of each unit.
        """
        if y.missingness not in self._programs:
            raise Unsupported("this kind of step has no program")
        signature, loaded = self._task.model.signature, self._programs[y.missingness]
        stacked_y, stacked_inputs = map_nest(lambda v: v[None], (y, step.inputs))
        steps = Step(range(step.t, step.t + 1), stacked_inputs)
        given = rows_of(stacked_y, steps, loaded.time_expressions, [0])
        size = math.prod(shape[: len(shape) - len(signature.batch)])
        key = (size, y.missingness)
        generations, launch, rows = self._launches.get(key) or self._launches.put(
            key, self._prepared(loaded, size, given)
        )
        rows.numbers[:] = given.numbers

        x = tree_map(lambda part, leaf: leaf.expand(shape + part.shape), signature.state, x)
        generations.put(0, x, log_weights.expand(shape))
        records = np.zeros((1, generations.members, launch.record_size))
        launch.advance(step.t, 0, int(torch.randint(2**62, ())), records)
        check_values = witnesses_of(records, [loaded.program], _ONLY, self._form, signature.batch)
        of_step = {key: by_step[0] for key, by_step in check_values.items()}
        self._task.model.merge_checks(of_step)  # type: ignore[arg-type]
        new, log_ratios = generations.at(1)
        new = tree_map(lambda part, leaf: leaf.view(shape + part.shape), signature.state, new)
        if self._form.unit_blocks:
            return new, generations.log_ratios_by_patch().view(*shape, -1).to(signature.dtype)
        return new, log_ratios.view(shape)

    def _prepared(
        self, loaded: Loaded, size: int, rows: Rows
    ) -> tuple[ParticleBuffer, Launch, Rows]:
        signature = self._task.model.signature
        selection = selection_of(self._task.config, signature, self._form, size)
        generations = ParticleBuffer(signature, self._form, size, 2, selection.candidates)
        launch = prepare(generations, selection, [loaded.with_rows(rows)], _ONLY, 0)
        return generations, launch, rows
