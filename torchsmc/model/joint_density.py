"""The joint density of one step, which every smoother, gradient and sampler of paths uses."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Observation, Step
from ..data.site_spec import ProgramSpec
from ..distributions.families import is_distribution
from ..distributions.point_masses import move_to_point_masses
from ..tensors.pytree import KeyPath, State, flatten_with_paths, leaves, tree_map
from .adapter import BoundModel
from .method_output import MethodOutput
from .program_distribution import ProgramDistribution


class StepDensity:
    """The density p(x_t, y_t | x_{t-1}) of one step, as a function of x_t and y_t.

    It is the product of the transition f, the likelihood g, and every `obs=` and `pyro.factor`
    statement of both. At step 0 the initial distribution takes the place of f. The results may
    need broadcasting to the shape of the states.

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
        self.prior = model.prior(previous, step)

    def log_joint(self, x: State, y: Observation) -> Tensor:
        """Return the whole log density, for the observed part of `y`."""
        return self.log_prior(x) + self.model.log_likelihood(x, y, self.step)

    def log_prior(self, x: State) -> Tensor:
        """Return log f(x | previous) and the factors beside it: all that depends on `previous`.

        A part of the first state that `initial` gives as a known value adds nothing.
        """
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
        parts = self.prior.parts
        if isinstance(parts, ProgramDistribution):
            shape = leaves(x)[0].shape[: 1 + len(self.model.signature.batch)]
            given = partial(_site_value, parts.spec, flatten_with_paths(x))
            return parts.unchecked_state(parts.execute(shape, given))

        def move(value: Tensor, part: object) -> Tensor:
            moved = move_to_point_masses(part, value) if is_distribution(part) else part
            return torch.as_tensor(moved).to(value.dtype).expand_as(value)

        return tree_map(move, x, parts)


def _site_value(
    spec: ProgramSpec, state: dict[KeyPath, Tensor], name: str, distribution: Distribution
) -> Tensor | None:
    """Return a site's value from the state, moved to its point masses. None means to draw it."""
    if name not in spec.keys:
        return None
    return move_to_point_masses(distribution, state[spec.keys[name]].to(spec.sites[name].dtype))
