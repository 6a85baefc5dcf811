"""Feynman-Kac models: Markov chains weighted by arbitrary potentials."""

from abc import ABC, abstractmethod

from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Step
from ..distributions.density_terms import Potential
from ..model.base import StateSpaceModel
from ..tensors.pytree import UserState


class FeynmanKac(StateSpaceModel, ABC):
    """A chain whose paths are weighted by potentials G_t(x_t) >= 0 in place of a likelihood.

    Write `initial`, `transition` and `log_potential`, and give any filter `torch.zeros(T)` as y:
    only its shape counts. The filter's "log-likelihood" is log E[G_0(x_0) ... G_{T-1}(x_{T-1})].
    A potential that depends on the previous state too needs a copy of it in the state.

    Example:
        >>> from torch.distributions import Normal
        >>> class Tube(FeynmanKac):
        ...     def initial(self):
        ...         return Normal(0.0, 1.0)
        ...     def transition(self, x, step):
        ...         return Normal(x, 1.0)
        ...     def log_potential(self, x, step):
        ...         return x.abs() < 2
        >>> pf = torchsmc.BootstrapFilter(Tube(), num_particles=10_000)
        >>> log_chance_of_staying = pf.log_likelihood(torch.zeros(100))

    Reference:
        Del Moral (2004), Feynman-Kac Formulae.
    """

    @abstractmethod
    def log_potential(self, x: UserState, step: Step) -> Tensor:
        """Return log G_t(x), of shape `(*anything, *batch)`. A boolean is a G of 1 or 0."""

    def likelihood(self, x: UserState, step: Step) -> Distribution:
        return Potential(self.log_potential(x, step))
