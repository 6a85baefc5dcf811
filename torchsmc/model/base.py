"""What a user declares: a state-space model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from ..data.named_observations import split_observation
from ..data.series import Data, Step
from ..errors import ModelError
from ..tensors.arrays import Array, Inputs
from ..tensors.checks import check_count
from ..tensors.context import model_context
from ..tensors.pytree import State
from ..tensors.rng_streams import new_stream, use_stream
from .adapter import BoundModel
from .analysis import analyse_model
from .simulation import simulate_forward

_SIGNATURES = {
    "initial": ("self", "the distribution of x_0"),
    "transition": ("self, x, step", "the distribution of x_t given x_{t-1} = x"),
    "likelihood": ("self, x, step", "the distribution of y_t given x_t = x"),
    "proposal": ("self, x, y, step", "a distribution for x_t given x_{t-1} = x and y_t = y"),
    "predictive": ("self, x, step", "the exact distribution of y_t given x_{t-1} = x"),
    "optimal_proposal": ("self, x, y, step", "the exact law of x_t given x_{t-1} = x and y_t = y"),
}
_METHODS = (*_SIGNATURES, "initial_proposal", "lookahead", "state_periods")


class StateSpaceModel(torch.nn.Module):
    """A hidden Markov chain x_0, x_1, ... with an observation y_t of each x_t.

    Subclass it and write `initial`, `transition` and `likelihood`. The other methods are for the
    filters that ask for them.

    A method sees `x` with shape `(*anything, *batch, *event)`, so it indexes with `x[..., i]`.
    A state may be a dict of tensors; the methods for it then return a dict of distributions.
    Methods are called any number of times a step, and must keep nothing on `self`.

    A method may instead be a Pyro program. `initial` and `transition` then draw with `pyro.sample`
    and return the state, the sites of `likelihood` are observed by name, and a `proposal` is a
    guide. `obs=` and `pyro.factor` add to the weight.

    Example:
        >>> from torch.distributions import Normal
        >>> class Walk(StateSpaceModel):
        ...     def initial(self):
        ...         return Normal(0.0, 1.0)
        ...     def transition(self, x, step):
        ...         return Normal(x, 0.1)
        ...     def likelihood(self, x, step):
        ...         return Normal(x, 0.5)
        >>> states, observations = Walk().simulate(100, seed=0)
        >>> observations.shape
        torch.Size([100])
    """

    @classmethod
    def from_functions(
        cls,
        initial: Callable[[], object],
        transition: Callable[[State, Step], object],
        likelihood: Callable[[State, Step], object],
        **other_methods: Callable[..., object],
    ) -> Self:
        """A model whose methods are these functions, which take no `self`.

        Example:
            >>> from torch.distributions import Normal
            >>> walk = StateSpaceModel.from_functions(
            ...     lambda: Normal(0.0, 1.0),
            ...     lambda x, step: Normal(x, 0.1),
            ...     lambda x, step: {"near": Normal(x, 0.5), "far": Normal(x, 2.0)},
            ... )
            >>> list(walk.simulate(100)[1])
            ['near', 'far']
        """
        model = cls()
        given = {"initial": initial, "transition": transition, "likelihood": likelihood}
        for name, function in (given | other_methods).items():
            _check_function(name, function)
            vars(model)[name] = function
            if isinstance(function, torch.nn.Module):
                model.add_module(f"{name}_module", function)
        return model

    def initial(self) -> Any:
        """p(x_0). `y[0]` observes x_0: no transition comes before it.

        A tensor in place of a distribution is a known start, and all its dimensions are event.
        """
        raise _missing(self, "initial")

    def transition(self, x: State, step: Step) -> Any:
        """p(x_t | x_{t-1} = x) for t >= 1, or for a simulator the next state itself."""
        raise _missing(self, "transition")

    def likelihood(self, x: State, step: Step) -> Any:
        """p(y_t | x_t = x)."""
        raise _missing(self, "likelihood")

    def proposal(self, x: State, y: Tensor, step: Step) -> Any:
        """q(x_t | x_{t-1} = x, y_t = y). It defaults to `optimal_proposal`."""
        return self.optimal_proposal(x, y, step)

    def initial_proposal(self, y: Tensor, step: Step) -> Any:
        """q(x_0 | y_0 = y). It defaults to `initial`."""
        return self.initial()

    def lookahead(self, x: State, y: Tensor, step: Step) -> Tensor:
        """The log first-stage weight of x_{t-1} = x, for `AuxiliaryFilter`.

        Without it the filter takes the log density of `predictive`, and failing that the
        likelihood at the mean of the transition.
        """
        return self.predictive(x, step).log_prob(y)

    def predictive(self, x: State, step: Step) -> Any:
        """The exact p(y_t | x_{t-1} = x)."""
        raise _missing(self, "predictive")

    def optimal_proposal(self, x: State, y: Tensor, step: Step) -> Any:
        """The exact p(x_t | x_{t-1} = x, y_t = y)."""
        raise _missing(self, "optimal_proposal")

    def state_periods(self) -> Array | Mapping[str, Array] | None:
        """Which coordinates of the state are periodic, so that their summaries are circular.

        Return the period of each, with 0 for the others: a number, a list in the event shape, or
        for a dict state a dict of those, which may leave keys out. A pose (x, y, heading) has
        `[0, 0, 2 * math.pi]`. By default the parts that are `VonMises` have a period of 2 pi.
        """
        return None

    def simulate(
        self,
        num_steps: int,
        sample_shape: Sequence[int] = (),
        *,
        inputs: Inputs = None,
        seed: int | None = None,
    ) -> tuple[State, State]:
        """Draw a series from the model.

        Args:
            num_steps: Its length T.
            sample_shape: The shape of the independent copies.
            inputs: A tensor or a dict of tensors with T rows, handed to the model row by row.
            seed: Makes the draw repeatable. None draws on PyTorch's global generator.

        Returns:
            States `(T, *sample_shape, *batch, *event)` and observations
            `(T, *sample_shape, *batch, *obs_event)`. Named observations come as a dict.
        """
        data = Data.unobserved(check_count("num_steps", num_steps), inputs)
        require_methods(self, "simulate", "initial", "transition", "likelihood")
        signature, stream = analyse_model(self, data).issue_warnings(), new_stream(seed, "simulate")
        copies = (int(sample_shape),) if isinstance(sample_shape, Integral) else tuple(sample_shape)
        with model_context(signature.dtype, signature.device), use_stream(stream, signature.device):
            states, y = simulate_forward(
                BoundModel(self, signature), None, data, (*copies, *signature.batch)
            )
        return states, split_observation(y, signature)


def defines(model: StateSpaceModel, method: str) -> bool:
    """Whether `model` has its own `method`, rather than the default."""
    own = getattr(model, method)
    return getattr(own, "__func__", own) is not getattr(StateSpaceModel, method)


def require_methods(model: object, needed_by: str, *methods: str) -> None:
    """Refuse a model that lacks one of `methods`, giving the signature to write."""
    if not isinstance(model, StateSpaceModel):
        hint = f"; did you mean {model.__name__}()?" if isinstance(model, type) else ""
        raise TypeError(f"{needed_by} needs a StateSpaceModel instance, got {model!r}{hint}")
    for method in methods:
        if not defines(model, method):
            raise _missing(model, method, f"{needed_by} needs {method}, but ")


def _check_function(name: str, function: object) -> None:
    if name not in _METHODS:
        raise TypeError(f"a model has no method {name!r}; its methods are {list(_METHODS)}")
    arguments = list(inspect.signature(getattr(StateSpaceModel, name)).parameters)[1:]
    problem = f"{name} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{problem}, got {function!r}")
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:  # It does not show its signature.
        pass
    except TypeError as error:
        raise TypeError(f"{problem}, but it takes {inspect.signature(function)}") from error


def _missing(model: StateSpaceModel, method: str, context: str = "") -> ModelError:
    arguments, meaning = _SIGNATURES[method]
    return ModelError(
        f"{context}{type(model).__name__} does not define it. "
        f"Write `def {method}({arguments})`, returning {meaning}."
    )
