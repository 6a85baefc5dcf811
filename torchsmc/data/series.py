"""A series of observations as tensors, with its inputs and its missing values."""

import copy
from dataclasses import replace
from functools import cached_property, partial

from torch import Tensor

from ..tensors.pytree import UserState, map_instances, tree_map
from ..tensors.torch_compat import has_values
from .data import Data as Data
from .grid import Grid
from .named_observations import (
    check_named_parts,
)
from .observation import PLACEHOLDER as PLACEHOLDER
from .observation import Missingness as Missingness
from .observation import Observation as Observation
from .observation import cast_if_categorical, classify_steps, warn_of_assumed_marginals
from .previous_y import as_previous_y
from .signature import ModelSignature
from .step import Step as Step
from .step import with_lazy_previous_y


class Series:
    """Validated data in the model's dtype and on the model's device, ready for a time loop.

    `y` is inspected once, here, so that the loop knows which steps have missing values without a
    device synchronisation. A series has a row for each sub-step: see `grid.py`.

    Attributes:
        given: The data with a row for each observation.
        data: The same data, `expanded`.
        y: The observations, with a finite placeholder for each missing entry.
        seen: The mask of the observed entries, or None if all are observed.
        missingness: The `Missingness` of each step.
    """

    def __init__(self, data: Data, signature: ModelSignature) -> None:
        self._signature = signature
        self.given = data.in_site_order(signature)
        self.data = self.given.cast_inputs(signature)
        assert self.given.y is not None
        y = self.given.y.to(signature.dtype)
        check_named_parts(y, signature, data.start)
        missing = y.isnan()
        self.missingness = classify_steps(y, missing, signature, data.start)
        if has_missing := any(kind is not Missingness.NONE for kind in self.missingness):
            warn_of_assumed_marginals(missing, signature)
        if (grid := self.data.grid) is not None and grid.has_substeps:
            assert self.data.y is not None
            rows = grid.observed.tolist()
            given = self.missingness if data.grid is None else [self.missingness[x] for x in rows]
            self.missingness = [Missingness.BETWEEN] * len(self)
            for row, kind in zip(rows, given, strict=True):
                self.missingness[row] = kind
            y = self.data.y.to(signature.dtype)
            missing, has_missing = y.isnan(), True
        self.seen = None
        if has_missing:
            self.seen = (~missing).to(signature.device)
            y = y.masked_fill(missing, PLACEHOLDER)
        self.y = cast_if_categorical(y, signature).to(signature.device)

    def __len__(self) -> int:
        return self.data.length

    def __getitem__(self, row: int) -> tuple[Observation, Step]:
        missingness = self.missingness[row]
        seen = None if self.seen is None or missingness is Missingness.NONE else self.seen[row]
        return Observation(self.y[row], seen, missingness), self.step(row)

    @property
    def reads_previous_y(self) -> bool:
        """Whether the steps hold their `previous_y`, rather than compute it if it is read."""
        return self._signature.reads_previous_y

    def step(self, row: int) -> Step:
        """Return the `Step` of a row."""
        step = self.data.step(row)
        if self._signature.reads_previous_y:
            return step._replace(previous_y=self._previous_y_at(row))
        return with_lazy_previous_y(step, partial(self._previous_y_at, row))

    def stacked_steps(self) -> Step:
        """Return the steps of all the rows as one, whose `t` is a sequence."""
        data = self.data
        step = Step(data.steps, data.inputs, **({} if data.grid is None else data.grid.extras))
        if self._signature.reads_previous_y:
            return step._replace(previous_y=self._previous_y)
        return step

    def stacked_rows(self, rows: range) -> tuple[Observation, Step]:
        """Return consecutive rows of equal `Missingness`, stacked as by `stacked_steps`."""
        window = slice(rows.start, rows.stop)
        missingness = self.missingness[rows.start]
        seen = None if self.seen is None or missingness is Missingness.NONE else self.seen[window]
        steps = map_instances(lambda x: x[window], self.stacked_steps()._replace(t=None))
        return Observation(self.y[window], seen, missingness), steps._replace(
            t=self.data.steps[window]
        )

    def idle(self) -> Tensor | None:
        """Return the mask `(rows, *batch)` of the padding, or None if there is none."""
        idle = None if self.data.grid is None else self.data.grid.extras.get("idle")
        return None if idle is None else self._by_element(idle)

    def ended(self) -> Tensor | None:
        """Return the mask `(observations, *batch)` of those past a unit's end, or None."""
        spacing = self.given.spacing
        if spacing is None or not spacing.ended.any():
            return None
        return self._by_element(spacing.ended.to(self._signature.device))

    def last_y(self) -> Tensor:
        """Return the latest observed values, which are the `previous_y` of the next step."""
        if self.missingness[-1] is Missingness.NONE and not self._signature.reads_previous_y:
            return self.y[-1].detach().clone()
        return self.given.previous_rows(self._signature)[-1].detach().clone()

    def without_padding(self) -> "Series":
        """Return the series with each batch element idle after its last observed value.

        No likelihood depends on those steps, and the state may overflow in them.
        """
        is_complete = self.seen is None or self.missingness[-1] is Missingness.NONE
        if is_complete or self._signature.has_factors or not has_values(self.y):
            return self
        assert self.seen is not None
        has_some = self.seen[..., None].flatten(-1 - len(self._signature.observation_shape)).any(-1)
        has_some[0] = True
        idle = self._by_element(has_some.flip(0).cumsum(0).flip(0) == 0)
        idle = idle if (before := self.idle()) is None else idle | before
        if not idle.any() if before is None else idle.equal(before):
            return self
        grid = self.data.grid or Grid.plain(self.data.start, len(self))
        other = copy.copy(self)
        other.data = replace(self.data, grid=replace(grid, extras=grid.extras | {"idle": idle}))
        return other

    def mask_every_step(self) -> None:
        """If any value is missing, mask every observation, so that one program serves them all."""
        between, some = Missingness.BETWEEN, Missingness.SOME
        if any(kind not in (Missingness.NONE, between) for kind in self.missingness):
            self.missingness = [between if kind is between else some for kind in self.missingness]

    @cached_property
    def _previous_y(self) -> UserState:
        return as_previous_y(self.data.previous_rows(self._signature)[:-1], self._signature)

    def _previous_y_at(self, row: int) -> UserState:
        return tree_map(lambda x: x[row], self._previous_y)

    def _by_element(self, mask: Tensor) -> Tensor:
        """Expand a mask that has time first, and then broadcasts to the batch."""
        batch = self._signature.batch
        return mask[:, *[None] * (1 + len(batch) - mask.dim())].expand(-1, *batch)
