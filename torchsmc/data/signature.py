"""What probing a model finds out about it."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from ..tensors.checks import warn
from ..tensors.pytree import leaves
from .partition import BlockPartition
from .site_spec import ProgramSpec

PROPAGATION_METHODS = frozenset({"transition", "proposal", "optimal_proposal"})
"""The methods that take an ancestor to the law of a new particle."""

OBSERVATION_METHODS = frozenset({"likelihood", "predictive"})
"""The methods that give the law of an observation."""

PRIOR_OF = {
    "proposal": "transition",
    "optimal_proposal": "transition",
    "initial_proposal": "initial",
}
"""For each proposal, the method that it stands in for."""


class TensorSpec(NamedTuple):
    """The event shape and dtype of one tensor of a state."""

    shape: torch.Size
    dtype: torch.dtype


@dataclass
class ModelSignature:
    """The shapes, dtype and device of a model on some data.

    Attributes:
        dtype: The floating-point type of states and weights.
        device: Where everything lives.
        batch: The batch shape: that of the data broadcast with that of the model.
        state: A `TensorSpec`, or a dict of them.
        observation_shape: The event shape of an observation.
        observed: By name, the parts that it holds side by side. None if it has no names.
        indivisible: Those of them that may not be partly missing.
        scripts: Those of the methods that are programs.
        takes_names: The methods that are given `y` as a dict.
        selecting: The methods that were seen to choose between values, as `torch.where` does, or
            to take a root of what may be a gap of zero. Only their gradients need `sparing`.
        unscored: The methods whose own draws cannot be scored.
        labelled: Whether observations are integer labels.
        has_marginals: Whether an observation may be partly missing.
        no_smoothing: Why a filter's particles cannot be smoothed, if they cannot.
        simulators: The methods that return values rather than distributions.
        writers: The methods that were seen to change `x` in place.
        pathwise: Whether gradients may flow along reparameterised draws. They may not when the
            likelihood jumps to zero at an edge that moves with the state.
        random: The methods that draw random numbers themselves.
        differentiable: Whether anything that the model uses requires a gradient.
        gradient_lost: The methods that draw in a way that neither a gradient nor a score covers.
        complete: Whether the methods of steps after the first could be probed.
        clocked: Whether `step.t` must be a `clock.Whole`.
        unrepeatable: Whether a move was seen to give two answers for one ancestor and one stream.
        periods: For each part of the state, the period of each coordinate, or 0 for none. None
            if no coordinate is periodic.
        observation_periods: The same for an observation.
        still: For each part of the state, which coordinates start spread out and get no noise.
            None if none do.
        maps: For each key of the state whose transition is a distribution (None for a lone tensor),
            the map from the reals onto its support, or None if there is no one such map.
        blocks: The blocks of units that are resampled each alone, if the filter has such.
        remarks: What the probe found doubtful, for the caller to warn of.
    """

    dtype: torch.dtype
    device: torch.device
    batch: torch.Size = field(default_factory=torch.Size)
    state: Any = None
    observation_shape: torch.Size = field(default_factory=torch.Size)
    labelled: bool = False
    has_marginals: bool = True
    no_smoothing: str = ""
    simulators: set[str] = field(default_factory=set)
    writers: set[str] = field(default_factory=set)
    pathwise: bool = True
    random: set[str] = field(default_factory=set)
    differentiable: bool = False
    gradient_lost: set[str] = field(default_factory=set)
    complete: bool = True
    clocked: bool = False
    unrepeatable: bool = False
    periods: Any = None
    observation_periods: Any = None
    still: Any = None
    maps: dict[Any, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    blocks: BlockPartition | None = None
    observed: dict[str, TensorSpec] | None = None
    indivisible: frozenset[str] = frozenset()
    scripts: dict[str, ProgramSpec] = field(default_factory=dict)
    takes_names: frozenset[str] = frozenset()
    selecting: frozenset[str] = frozenset()
    unscored: frozenset[str] = frozenset()

    def __setstate__(self, fields: dict[str, object]) -> None:
        vars(self).update({"scripts": {}} | fields)  # Earlier releases had none.

    @property
    def ratio_shape(self) -> torch.Size:
        """That of one particle's log ratio. In blocks there is one for each unit."""
        return torch.Size() if self.blocks is None else self.blocks.owner.shape

    @property
    def has_factors(self) -> bool:
        """Whether a step has a weight even when nothing of `y` is seen."""
        return any(script.has_factors for script in self.scripts.values())

    @property
    def width(self) -> int:
        """How many numbers make one particle."""
        return sum(part.shape.numel() for part in leaves(self.state))

    @property
    def dimension(self) -> int:
        """How many coordinates of the state one weight can answer for, at most."""
        whole = min(self.width, self.observation_shape.numel())
        if self.blocks is None:
            return whole
        return whole * self.blocks.table.shape[-1] // len(self.blocks.owner)

    @property
    def draws_in_moves(self) -> bool:
        """Whether two calls with one ancestor differ, so that no call can serve for both."""
        return self.unrepeatable or not PROPAGATION_METHODS.isdisjoint(
            self.random | self.simulators
        )

    def copy(self) -> "ModelSignature":
        """One that can be changed, its sets and dicts too, without changing this."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, set | dict | list):
                setattr(other, name, value.copy())
        return other

    def require_smoothable(self) -> None:
        """Refuse a filter whose particles cannot be smoothed."""
        if self.no_smoothing:
            raise ValueError(self.no_smoothing)

    def issue_warnings(self) -> "ModelSignature":
        """Warn of what the probe found doubtful."""
        for message in self.remarks:
            warn(message)
        return self

    def bytes_for(self, num_particles: int) -> int:
        """The size of that many weighted particles in every batch member, with their ancestors."""
        state = sum(part.shape.numel() * part.dtype.itemsize for part in leaves(self.state))
        return num_particles * self.batch.numel() * (state + self.dtype.itemsize + 8)
