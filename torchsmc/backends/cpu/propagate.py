"""Single moves in the kernel, for the resamplers that it does not know."""

import math

import numpy as np
import torch
from torch import Size, Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.smc_step import Form
from ...compiler.nests import map_nest
from ...compiler.trace.cache import Recent
from ...compiler.trace.filter_steps import Kind
from ...core.backend import Task
from ...data.series import Observation, Step
from ...tensors.pytree import State, leaves, tree_map
from .kernel_config import selection_of
from .launch import Launch, prepare
from .particle_buffers import Generations
from .programs import Loaded
from .records import witnesses_of
from .step_inputs import Rows, require_exact, rows_of

_ONLY = np.zeros(1, np.int64)  # The schedule of a launch with one program.


class NativeMover:
    """Moves particles whose ancestors a resampler has chosen in PyTorch."""

    def __init__(self, task: Task, form: Form, programs: dict[Kind, Loaded]) -> None:
        require_exact(leaves(task.particles) + leaves(task.series.data.inputs))
        self._task = task
        self._form = form
        self._programs = programs
        self._launches: Recent[tuple[Generations, Launch, Rows]] = Recent(4)

    def __call__(
        self, x: State, log_weights: Tensor, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """As `moved`. The ancestors `x` and their weights broadcast to `shape`.

        A filter in blocks gets the log ratio of each block, not of each unit.
        """
        if y.gaps not in self._programs:
            raise Unsupported("this kind of step has no program")
        layout, loaded = self._task.model.layout, self._programs[y.gaps]
        stacked_y, stacked_inputs = map_nest(lambda v: v[None], (y, step.inputs))
        steps = Step(range(step.t, step.t + 1), stacked_inputs)
        given = rows_of(stacked_y, steps, loaded.timetable, [0])
        size = math.prod(shape[: len(shape) - len(layout.batch)])
        key = (size, y.gaps)
        generations, launch, rows = self._launches.get(key) or self._launches.put(
            key, self._prepared(loaded, size, given)
        )
        rows.numbers[:] = given.numbers

        x = tree_map(lambda part, leaf: leaf.expand(shape + part.shape), layout.state, x)
        generations.put(0, x, log_weights.expand(shape))
        records = np.zeros((1, generations.members, launch.record_size))
        launch.advance(step.t, 0, int(torch.randint(2**62, ())), records)
        witnesses = witnesses_of(records, [loaded.program], _ONLY, self._form, layout.batch)
        self._task.model.merge({key: witness[0] for key, witness in witnesses.items()})  # type: ignore[misc]
        new, log_ratios = generations.at(1)
        new = tree_map(lambda part, leaf: leaf.view(shape + part.shape), layout.state, new)
        if self._form.patches:
            return new, generations.log_ratios_by_patch().view(*shape, -1).to(layout.dtype)
        return new, log_ratios.view(shape)

    def _prepared(self, loaded: Loaded, size: int, rows: Rows) -> tuple[Generations, Launch, Rows]:
        layout = self._task.model.layout
        selection = selection_of(self._task.plan, layout, self._form, size)
        generations = Generations(layout, self._form, size, 2, selection.candidates)
        launch = prepare(generations, selection, [loaded.with_rows(rows)], _ONLY, 0)
        return generations, launch, rows
