"""The joint density of one step, which every smoother, gradient and sampler of paths uses."""

import torch
from torch import Tensor

from ..data.series import Observation, Step
from ..distributions.families import is_distribution
from ..tensors.pytree import State, flatten_with_paths
from .adapter import BoundModel
from .method_output import MethodOutput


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

    def __init__(self, model: BoundModel, previous: State, step: Step) -> None:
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
