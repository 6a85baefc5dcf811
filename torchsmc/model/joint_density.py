"""The joint density of one step, which every smoother, gradient and sampler of paths uses."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Observation, Step
from ..data.signature import TensorSpec
from ..data.site_spec import ProgramSpec
from ..data.step import idle_units, is_still, resting_units
from ..distributions.families import is_distribution
from ..distributions.point_masses import move_to_point_masses
from ..tensors.particles import tree_where
from ..tensors.pytree import KeyPath, State, flatten_with_paths, leaves, tree_map
from ..tensors.weights import NEG_INF
from .adapter import BoundModel
from .method_output import MethodOutput
from .program_distribution import ProgramDistribution


class StepDensity:
    """The density p(x_t, y_t | x_{t-1}) of one step, as a function of x_t and y_t.

    It is the product of the transition f, the likelihood g, and every `obs=` and `pyro.factor`
    statement of both. At step 0 the initial distribution takes the place of f. The results may
    need broadcasting to the shape of the states. For a unit that rests, f is a point mass at the
    previous state.

    Args:
        model: The model.
        previous: The states x_{t-1}, or None at step 0.
        step: The step t.

    Attributes:
        prior: What `transition` or `initial` returned.
    """

    def __init__(self, model: BoundModel, previous: State | None, step: Step) -> None:
        self.model = model
        self.step = step
        self._previous = previous
        self._resting = None if previous is None else resting_units(step)
        with self._checking_moves():
            self.prior = model.prior(previous, step)

    def log_joint(self, x: State, y: Observation) -> Tensor:
        """Return the whole log density, for the observed part of `y`."""
        log_likelihood = self.model.log_likelihood(x, y, self.step)
        if (idle := idle_units(self.step)) is not None:
            log_likelihood = log_likelihood.where(~idle, 0.0)
        return self.log_prior(x) + log_likelihood

    def log_prior(self, x: State) -> Tensor:
        """Return log f(x | previous) and the factors beside it: all that depends on `previous`.

        A part of the first state that `initial` gives as a known value adds nothing.
        """
        if is_still(self.step):
            return torch.zeros(())
        if self._resting is None:
            return self._log_density(x)
        with self._checking_moves():
            log_density = self._log_density(x)
        matches = tree_map(_is_equal, self.model.signature.state, x, self._previous)
        stays = reduce(torch.logical_and, leaves(matches))
        return torch.where(self._resting, torch.where(stays, 0.0, NEG_INF), log_density)

    def _checking_moves(self) -> AbstractContextManager[None]:
        resting = self._resting
        return nullcontext() if resting is None else self.model.checks_only_where(~resting)

    def _log_density(self, x: State) -> Tensor:
        prior = self.prior
        with self.model.sparing(prior.method, self.step, None):
            if prior.method != "initial" or is_distribution(prior.parts):
                return prior.log_density(x)
            parts = flatten_with_paths(prior.parts)
            drawn = {key: part for key, part in parts.items() if is_distribution(part)}
            if not drawn:
                return torch.zeros(())
            values = {key: value for key, value in flatten_with_paths(x).items() if key in drawn}
            return MethodOutput(self.model, "initial", drawn, self.step).log_density(values)

    def onto_point_masses(self, x: State) -> State:
        """Return the states `x`, `(N, *batch, *event)`, made consistent with `previous`.

        Each coordinate that gets no noise is set to the value that the model gives it.
        """
        moved = self._onto_point_masses(x)
        if self._resting is None or self._previous is None:
            return moved
        resting = self._resting.expand(self.model.signature.leading_shape(moved))
        return tree_where(~resting, moved, self._previous)

    def _onto_point_masses(self, x: State) -> State:
        parts = self.prior.parts
        if isinstance(parts, ProgramDistribution):
            shape = leaves(x)[0].shape[: 1 + len(self.model.signature.batch)]
            given = partial(_site_value, parts.spec, flatten_with_paths(x))
            return parts.unchecked_state(parts.execute(shape, given))

        def move(value: Tensor, part: object) -> Tensor:
            moved = move_to_point_masses(part, value) if is_distribution(part) else part
            return torch.as_tensor(moved).to(value.dtype).expand_as(value)

        return tree_map(move, x, parts)


def _is_equal(spec: TensorSpec, x: Tensor, other: Tensor) -> Tensor:
    """Return whether two parts of a state are equal in every coordinate."""
    return (x == other)[..., None].flatten(-1 - len(spec.shape)).all(-1)


def _site_value(
    spec: ProgramSpec, state: dict[KeyPath, Tensor], name: str, distribution: Distribution
) -> Tensor | None:
    """Return a site's value from the state, moved to its point masses. None means to draw it."""
    if name not in spec.keys:
        return None
    return move_to_point_masses(distribution, state[spec.keys[name]].to(spec.sites[name].dtype))
