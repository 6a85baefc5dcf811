"""Keeps the programs of a prepared filter between its calls, and tells if they are out of date."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.errors import CompilationFailed, Unsupported, errors_as_unsupported
from ...core.backend import Parameters, ParametricFilter, Task
from ...tensors.context import model_context
from ...tensors.pytree import tree_map
from ...tensors.snapshot import Snapshot
from .programs import Programs

Load = Callable[[Task], Programs]


def as_numbers(parameters: Parameters) -> np.ndarray:
    """Return the parameters as a program's constants start with them."""
    return np.concatenate([(), *(x.numpy(force=True).ravel() for x in parameters.values())])


class _Entry(NamedTuple):
    """Some programs, and what it takes to trace them again."""

    programs: Programs
    load: Load
    task: Task
    is_grad_enabled: bool
    captured: Snapshot

    def is_current(self) -> bool:
        """Return whether a new trace gives the same routines and the same constants."""
        signature = self.task.model.signature
        try:
            with (
                errors_as_unsupported(),
                torch.set_grad_enabled(self.is_grad_enabled),
                model_context(signature.dtype, signature.device),
            ):
                fresh = self.load(self.task._replace(is_retrace=True))
        except Unsupported:
            return False
        return all(key in fresh and fresh[key].equals(x) for key, x in self.programs.items())


class HeldPrograms:
    """The `ProgramStore` of a prepared filter. Programs are traced when they are first needed.

    If they cannot take the parameters as inputs, the filter itself is traced at each call.

    Args:
        parametric: What to trace. None means the filter of the first task, with no parameters.
        may_change: Tells whether a tensor is meant to change between calls, so that no program may
            hold a copy of it.

    Attributes:
        refusal: Why some programs are traced at each call, or None if all are held.
    """

    def __init__(
        self, parametric: ParametricFilter | None, may_change: Callable[[Tensor], bool] | None
    ) -> None:
        self.refusal: Unsupported | None = None
        self._parametric = parametric
        self._may_change = may_change
        self._entries: dict[Hashable, _Entry] = {}
        self._not_parametric: dict[Hashable, Unsupported] = {}
        self._not_compiled: dict[Hashable, Unsupported] = {}

    def programs(
        self,
        purpose: Hashable,
        task: Task,
        load: Load,
        convert: Callable[[Parameters], Any] = as_numbers,
    ) -> Programs:
        """See `ProgramStore`."""
        if purpose not in self._entries and purpose not in self._not_parametric:
            try:
                with errors_as_unsupported():
                    self._entries[purpose] = self._trace(task, load)
            except Unsupported as reason:
                self._not_parametric[purpose] = reason
                if self._parametric is None:
                    self._not_compiled[purpose] = reason
        if (entry := self._entries.get(purpose)) is None:
            return self._trace_as_built(purpose, task, load)
        values = convert(task.parameters or {})
        return {key: x.with_parameters(values) for key, x in entry.programs.items()}

    def has_changed_tensor(self) -> bool:
        """Return whether a tensor that a program holds a copy of has been written to."""
        return any(entry.captured.has_changed() for entry in [*self._entries.values()])

    def is_current(self) -> bool:
        """Trace all the programs again, and return whether they are the same."""
        return all(entry.is_current() for entry in [*self._entries.values()])

    def _trace(self, task: Task, load: Load) -> _Entry:
        # A run's graph refers to this store, and Python cannot collect a cycle through autograd.
        particles = tree_map(Tensor.detach, task.particles)
        task = task._replace(particles=particles, parametric=self._parametric, store=None)
        programs = load(task)
        captured = [x for program in programs.values() for x in program.captured]
        if self._may_change is not None and any(map(self._may_change, captured)):
            raise Unsupported(
                "it reads a parameter that is not among its params, or not by its name in the model"
            )
        return _Entry(programs, load, task, torch.is_grad_enabled(), Snapshot(captured))

    def _trace_as_built(self, purpose: Hashable, task: Task, load: Load) -> Programs:
        """Trace the task's own filter, whose parameters are then constants."""
        if purpose in self._not_compiled:
            raise self._not_compiled[purpose].with_traceback(None)
        try:
            programs = load(task)
        except CompilationFailed:  # These parameters may be the cause.
            raise
        except Unsupported as reason:
            self._not_compiled[purpose] = reason
            raise
        self.refusal = self._not_parametric[purpose]
        return programs
