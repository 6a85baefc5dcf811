"""`Step`: what a model's method is told about the time step at which it is called."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors.pytree import UserState


class _Pair(NamedTuple):
    t: Any
    inputs: Any = None


class Step(_Pair):
    """The time step at which a model's method is being called.

    It unpacks as the pair `t, inputs`. The other attributes are tensors. In a panel they have an
    entry for each unit, so that they broadcast with the batch. To try a method by hand, give them
    by name: `Step(1, dt=torch.tensor(0.5))`.

    Attributes:
        t: The index of the current observation, or of the coming one during sub-steps. It behaves
            as an `int`, compiled or not.
        inputs: Row `t` of the `inputs=` given to the filter, or None. Covariates join it, with
            their values at `time`.
    """

    # Besides the public attributes, the engine keeps these among the extras:
    #   row         the index of the row among those of the series, which counts sub-steps too
    #   idle        the mask of the units for which the row is padding
    #   tied        the mask of the units that are observed again at the time of their last row
    #   moving_dt   beside `tied`: `dt`, with a positive stand-in for those units
    #   is_still    True in the call that weights the tied units, whose transition is the identity
    _extras: dict[str, Any] = {}  # noqa: RUF012
    _find_previous_y: Callable[[], UserState] | None = None

    def __new__(cls, t: Any, inputs: Any = None, **extras: Any) -> "Step":
        step = tuple.__new__(cls, (t, inputs))
        if extras:
            step._extras = extras
        return step

    @property
    def time(self) -> Tensor:
        """The time at which the step ends. With no times it is `t`.

        It has the model's dtype, unless the times are too large for float32 to tell the steps
        apart. It is then float64, so `step.time % 86400` is still exact.
        """
        if "time" in self._extras:
            return self._extras["time"]
        return torch.tensor(self.t, dtype=torch.get_default_dtype())

    @property
    def dt(self) -> Tensor:
        """The length of the step: `transition` moves the state from `time - dt` to `time`.

        It is 1 with no times. It has the model's dtype, and does not depend on how large `time` is.
        Readings at one time share a state, so `transition` is not called between them. Only if
        their inputs differ is it called, with a `dt` of 0, so that a dose is not lost.
        """
        return self._extras["dt"] if "dt" in self._extras else torch.ones(())

    @property
    def substep(self) -> Tensor:
        """The number of sub-steps since the last observation. Reset a counter where it is 0."""
        if "substep" in self._extras:
            return self._extras["substep"]
        return torch.zeros((), dtype=torch.int64)

    @property
    def previous_y(self) -> UserState:
        """The last observation before this step. In `simulate` and forecasts, the simulated one.

        Each entry is its latest value that was not missing, or 0 if there has been none. It is a
        dict if the likelihood has several named parts.
        """
        if "previous_y" in self._extras:
            return self._extras["previous_y"]
        if self._find_previous_y is None:
            raise RuntimeError("step.previous_y is read at a later step, but not at the first ones")
        return self._find_previous_y()

    @property
    def pytree_children(self) -> tuple[object, ...]:
        """What `map_instances` visits, and `_make` takes. The inputs come last."""
        return self._extras, *self

    @classmethod
    def _make(cls, iterable: Iterable[Any]) -> "Step":  # type: ignore[override, misc]
        *extras, t, inputs = iterable
        return cls(t, inputs, **extras[0]) if extras else cls(t, inputs)

    def _replace(self, /, **changes: Any) -> "Step":  # type: ignore[override, misc]
        step = Step(**{"t": self.t, "inputs": self.inputs} | self._extras | changes)
        return with_lazy_previous_y(step, self._find_previous_y)

    def __reduce__(self) -> tuple[object, ...]:
        return Step._make, (self.pytree_children,)

    def __repr__(self) -> str:
        extras = "".join(f", {name}={value!r}" for name, value in self._extras.items())
        return f"Step(t={self.t!r}, inputs={self.inputs!r}{extras})"


def with_lazy_previous_y(step: Step, find: Callable[[], UserState] | None) -> Step:
    """Make `step` call `find` if its `previous_y` is read, and return it. A trace drops `find`."""
    step._find_previous_y = find
    return step


def row_of(step: Step) -> Any:
    """Return the index of the step's row, in a series that begins with step 0."""
    return step._extras.get("row", step.t)


def idle_units(step: Step) -> Tensor | None:
    """Return the mask of the units for which the step is padding, or None if no step is."""
    return step._extras.get("idle")


def tied_units(step: Step) -> Tensor | None:
    """Return the mask of the units that are observed again without moving, or None."""
    return step._extras.get("tied")


def resting_units(step: Step) -> Tensor | None:
    """Return the mask of the units whose state the step leaves as it is: the idle and the tied."""
    idle, tied = idle_units(step), tied_units(step)
    return tied if idle is None else idle if tied is None else idle | tied


def without_idle(step: Step) -> Step:
    """Return the step as a move sees it. Skipping the idle units is left to the loop over time."""
    return _without(step, "idle") if "idle" in step._extras else step


def as_moving(step: Step) -> Step:
    """Return a step that is valid for every unit. Its result for a tied unit must be discarded."""
    if "tied" not in step._extras:
        return step
    return _without(step._replace(dt=step._extras["moving_dt"]), "tied", "moving_dt")


def as_still(step: Step) -> Step:
    """Return the step of the tied units, in which the transition is the identity."""
    return _without(step._replace(is_still=True), "tied", "moving_dt")


def is_still(step: Step) -> bool:
    """Return whether the step came from `as_still`."""
    return "is_still" in step._extras


def _without(step: Step, *names: str) -> Step:
    extras = {name: value for name, value in step._extras.items() if name not in names}
    return with_lazy_previous_y(Step(*step, **extras), step._find_previous_y)
