"""The model signature: the shapes, dtype, device and properties that model analysis finds."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from ..tensors.pytree import State, leaves, tree_map
from ..tensors.shapes import common_shape, without_event
from ..tensors.warn import warn
from .partition import BlockPartition
from .site_spec import ProgramSpec

PROPAGATION_METHODS = frozenset({"transition", "proposal", "optimal_proposal"})
"""The model methods that map an ancestor to the distribution of a new particle."""

OBSERVATION_METHODS = frozenset({"likelihood", "predictive"})
"""The model methods that return the distribution of an observation."""

PRIOR_OF = {
    "proposal": "transition",
    "optimal_proposal": "transition",
    "initial_proposal": "initial",
}
"""For each proposal method, the model method whose distribution it replaces."""


class TensorSpec(NamedTuple):
    """The event shape and dtype of one tensor of a state or an observation."""

    shape: torch.Size
    dtype: torch.dtype


@dataclass
class ModelSignature:
    """The shapes, dtype, device and other properties of a model on some data.

    Model analysis fills it in by calling the model's methods on trial particles. `Recipe.prepare`
    receives it. The field names are fixed, because released pickles hold them. A "method" below is
    the name of a model method, such as `"transition"`.

    Attributes:
        dtype: The floating-point dtype of states and weights.
        device: The device of all tensors.
        batch: The batch shape of the data, broadcast with the batch shape of the model.
        state: The `TensorSpec` of the state, or a dict of them.
        observation_shape: The event shape of an observation.
        labelled: Whether observations are integer class labels.
        has_marginals: Whether the likelihood can be marginalised over part of an observation, so
            that an observation may be partly missing.
        assumed_marginals: For each part of the observation, its `assumed_marginal_size` unless 0.
        no_smoothing: The reason why the filter's particles cannot be smoothed. Empty if they can.
        simulators: The methods that return sampled values instead of distributions.
        pathwise: Whether pathwise (reparameterisation) gradients are valid. They are not when the
            likelihood drops to zero at a boundary that depends on the state.
        random: The methods that draw random numbers themselves.
        differentiable: Whether any tensor that the model uses requires a gradient.
        gradient_lost: The methods that make a draw which is neither reparameterised nor covered by
            a score-function term, so that part of the gradient is lost.
        complete: Whether the methods of the steps after the first could be analysed too.
        clocked: Whether the model passes a comparison of `step.t` to `torch.where`, which rejects
            a `bool`. Such a model gets the `int` subclass of `step_index` as its `step.t`.
        unrepeatable: Whether a transition or proposal was seen to give two different results for
            the same ancestor and the same random stream.
        periods: For each tensor of the state, the period of each coordinate (0 if not periodic).
            None if no coordinate is periodic.
        observation_periods: The same for an observation.
        still: For each tensor of the state, a mask of the static coordinates: those that start at
            random values and get no transition noise. None if there are none.
        maps: For each key of the state whose transition is a distribution, the bijection from the
            reals onto its support, or None if there is no single such bijection. A state that is
            one tensor has the key None.
        remarks: The warnings that the analysis produced. `issue_warnings` issues them.
        blocks: The partition of the units into blocks, for a block particle filter.
        observed: The `TensorSpec` of each named part of an observation, in the order in which the
            parts are concatenated. None if the observation has no named parts.
        indivisible: The named parts that cannot be marginalised, and so may not be partly missing.
        scripts: The `ProgramSpec` of each method that has sample sites or named parts.
        takes_names: The methods that receive `y` as a dict of its named parts.
        selecting: The methods that need NaN-safe gradients. They were seen to select between
            values, as `torch.where` does, or to take a root of what may be a time interval of zero.
        unscored: The methods that make draws for which no score-function term can be computed.
        findings: For each further property that was examined, by name, why it does not hold, or
            None if it holds. `model/properties.py` reads and writes it.
        opening_steps: The number of steps by which every method has been used on every series. A
            fit rejects parameters that are out of range in these.
        must_not_draw: The methods that an algorithm relies on to draw nothing by themselves, each
            with the start of the warning to give if it does.
        reads_previous_y: Whether a method was seen to read `step.previous_y`. Only then does a
            compiled step receive it.
        workload: A hash of the PyTorch functions that the model called, and of their operands'
            shapes. Models that share it cost the same to run.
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
    findings: dict[str, str | None] = field(default_factory=dict)
    must_not_draw: dict[str, str] = field(default_factory=dict)
    assumed_marginals: tuple[tuple[str | None, int], ...] = ()
    opening_steps: int = 2
    reads_previous_y: bool = False
    workload: int = field(default=0, compare=False, repr=False)

    def __setstate__(self, fields: dict[str, object]) -> None:
        later = ("scripts", "findings", "must_not_draw")  # Older pickles lack these.
        vars(self).update({name: {} for name in later} | fields)

    @property
    def ratio_shape(self) -> torch.Size:
        """The shape of one particle's incremental log weight: `(U,)` with blocks, else empty."""
        return torch.Size() if self.blocks is None else self.blocks.owner.shape

    @property
    def has_factors(self) -> bool:
        """Whether a step changes the weights even when all of `y` is missing."""
        return any(spec.has_factors for spec in self.scripts.values())

    @property
    def width(self) -> int:
        """The number of scalars in one particle."""
        return sum(part.shape.numel() for part in leaves(self.state))

    @property
    def dimension(self) -> int:
        """The most observed state coordinates that one weight depends on, for degeneracy checks."""
        observed = min(self.width, self.observation_shape.numel())
        if self.blocks is None:
            return observed
        return observed * self.blocks.table.shape[-1] // len(self.blocks.owner)

    @property
    def draws_in_moves(self) -> bool:
        """Whether a transition or proposal is itself random, so its result cannot be reused."""
        random_methods = self.random | self.simulators
        return self.unrepeatable or not PROPAGATION_METHODS.isdisjoint(random_methods)

    def leading_shape(self, x: State | None) -> torch.Size:
        """Return the shape of the states `x` without their event dimensions, or else the batch."""
        if x is None:
            return self.batch
        shapes = tree_map(lambda value, part: without_event(value, part.shape), x, self.state)
        return common_shape(leaves(shapes))

    def copy(self) -> "ModelSignature":
        """Return a copy that has its own sets, dicts and lists."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, set | dict | list):
                setattr(other, name, value.copy())
        return other

    def issue_warnings(self) -> "ModelSignature":
        """Issue the warnings that the analysis produced, and return this signature."""
        for message in self.remarks:
            warn(message)
        return self

    def bytes_for(self, num_particles: int) -> int:
        """Return the bytes that the particles, weights and ancestors of the whole batch take."""
        state = sum(part.shape.numel() * part.dtype.itemsize for part in leaves(self.state))
        return num_particles * self.batch.numel() * (state + self.dtype.itemsize + 8)
