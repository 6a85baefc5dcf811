"""`StateSpaceModel`, the base class in which a user declares a model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from ..data.named_observations import split_observation
from ..data.series import Data, Step
from ..data.time_series import TimeSeries
from ..errors import ModelError
from ..tensors.arrays import Array, Inputs
from ..tensors.checks import check_count
from ..tensors.context import model_context
from ..tensors.pytree import UserState
from ..tensors.rng_streams import new_stream
from .adapter import BoundModel
from .initial_call import call_initial, takes_step
from .placement import record_move
from .simulation import analyse_for_simulation, simulate_forward

_METHOD_HINTS = {
    "initial": ("self", "the distribution of x_0"),
    "transition": ("self, x, step", "the distribution of x_t given x_{t-1} = x"),
    "likelihood": ("self, x, step", "the distribution of y_t given x_t = x"),
    "proposal": ("self, x, y, step", "a distribution for x_t given x_{t-1} = x and y_t = y"),
    "predictive": ("self, x, step", "the exact distribution of y_t given x_{t-1} = x"),
    "optimal_proposal": (
        "self, x, y, step",
        "the exact distribution of x_t given x_{t-1} = x and y_t = y",
    ),
}
_METHODS = (*_METHOD_HINTS, "initial_proposal", "lookahead", "state_periods")


class StateSpaceModel(torch.nn.Module):
    """A hidden Markov chain x_0, x_1, ... with an observation y_t of each x_t.

    Subclass it and write `initial`, `transition` and `likelihood`. The other methods are optional:
    only some filters need them.

    A method sees `x` with shape `(*anything, *batch, *event)`, so it indexes with `x[..., i]`.
    A state may be a dict of tensors; the methods for it then return a dict of distributions.
    A method may be called any number of times in a step, so it must store nothing on `self`.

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
        initial: Callable[..., object],
        transition: Callable[[UserState, Step], object],
        likelihood: Callable[[UserState, Step], object],
        **other_methods: Callable[..., object],
    ) -> Self:
        """Return a model whose methods are the given functions, which take no `self`.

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Make `to` and `cuda` move a model of plain numbers too. Both call this method."""
        record_move(self, fn)
        return super()._apply(fn, recurse)

    def initial(self, *step: Any) -> Any:
        """Return p(x_0). `y[0]` observes x_0, unless a `TimeSeries` has an earlier `start`.

        Write it as `initial(self)`, or as `initial(self, step)` to read the first row's inputs.

        A tensor in place of a distribution is a known initial state. All its dimensions are event
        dimensions. Only if the model does not fit that way does `simulate` read some as a batch.
        """
        raise _missing_method_error(self, "initial")

    def transition(self, x: UserState, step: Step) -> Any:
        """Return p(x_t | x_{t-1} = x). A simulator returns the next state itself.

        It moves the state from `step.time - step.dt` to `step.time`. With a `max_dt`, that is one
        sub-step. `proposal`, `lookahead` and `predictive` are then called for the last one only.
        """
        raise _missing_method_error(self, "transition")

    def likelihood(self, x: UserState, step: Step) -> Any:
        """Return p(y_t | x_t = x)."""
        raise _missing_method_error(self, "likelihood")

    def proposal(self, x: UserState, y: Tensor, step: Step) -> Any:
        """Return q(x_t | x_{t-1} = x, y_t = y). The default is `optimal_proposal`."""
        return self.optimal_proposal(x, y, step)

    def initial_proposal(self, y: Tensor, step: Step) -> Any:
        """Return q(x_0 | y_0 = y). The default is `initial`."""
        return call_initial(self, step)

    def lookahead(self, x: UserState, y: Tensor, step: Step) -> Tensor:
        """Return the log first-stage weight of x_{t-1} = x, for `AuxiliaryFilter`.

        If a model does not define this method, the filter uses the log density of `predictive`. If
        that is not defined either, it uses the likelihood at the mean of the transition.
        """
        return self.predictive(x, step).log_prob(y)

    def predictive(self, x: UserState, step: Step) -> Any:
        """Return the exact p(y_t | x_{t-1} = x)."""
        raise _missing_method_error(self, "predictive")

    def optimal_proposal(self, x: UserState, y: Tensor, step: Step) -> Any:
        """Return the exact p(x_t | x_{t-1} = x, y_t = y)."""
        raise _missing_method_error(self, "optimal_proposal")

    def state_periods(self) -> Array | Mapping[str, Array] | None:
        """Return the period of each coordinate of the state, with 0 where it is not periodic.

        Periodic coordinates are summarised by circular statistics. Return a number, a list in the
        event shape, or for a dict state a dict of those, which may leave keys out. A pose (x, y,
        heading) has `[0, 0, 2 * math.pi]`. By default the parts that are `VonMises` have a period
        of 2 pi.
        """
        return None

    def simulate(
        self,
        num_steps: int | None = None,
        sample_shape: Sequence[int] = (),
        *,
        times: Any = None,
        start: Any = None,
        max_dt: Any = None,
        inputs: Inputs = None,
        seed: int | None = None,
    ) -> tuple[UserState, UserState]:
        """Draw a series from the model.

        Args:
            num_steps: The length T of the series, unless `times` are given.
            sample_shape: The shape of the independent copies.
            times: The times of the observations, as for `TimeSeries`. Or a `TimeSeries`, whose
                times, inputs and covariates are used. Past a unit's end the results are NaN.
            start: As for `TimeSeries`.
            max_dt: As for `TimeSeries`.
            inputs: A tensor or a dict of tensors with T rows, handed to the model row by row.
            seed: Makes the draw repeatable. None uses PyTorch's global generator.

        Returns:
            States `(T, *sample_shape, *batch, *event)` and observations
            `(T, *sample_shape, *batch, *obs_event)`. Named observations come as a dict.
        """
        data = Data.unobserved(*steps_to_simulate(num_steps, inputs, times, start, max_dt))
        require_methods(self, "simulate", "initial", "transition", "likelihood")
        signature = analyse_for_simulation(self, data).issue_warnings()
        stream = new_stream(seed, "simulate")
        copies = (int(sample_shape),) if isinstance(sample_shape, Integral) else tuple(sample_shape)
        shape = (*copies, *signature.batch)
        with model_context(signature.dtype, signature.device, stream):
            states, y = simulate_forward(BoundModel(self, signature), None, data, shape)
        return states, split_observation(y, signature)


def steps_to_simulate(
    num_steps: int | None, inputs: Inputs, times: Any, start: Any = None, max_dt: Any = None
) -> tuple[int | TimeSeries, Inputs]:
    """Check the arguments of `simulate` or `forecast`, and return those of `Data.unobserved`."""
    if (num_steps is None) == (times is None):
        raise TypeError("give either num_steps or times")
    if isinstance(times, TimeSeries):
        if start is not None or max_dt is not None:
            raise ValueError("a TimeSeries holds its own start and max_dt: give them to it")
        return times, inputs
    if times is None:
        count = check_count("num_steps", num_steps)
        if start is None and max_dt is None:
            return count, inputs
        times = torch.arange(count)
    return TimeSeries(None, times, inputs, start=start, max_dt=max_dt), None


def defines(model: StateSpaceModel, method: str) -> bool:
    """Return whether `model` overrides the default of `method`."""
    own = getattr(model, method)
    return getattr(own, "__func__", own) is not getattr(StateSpaceModel, method)


def lacking_method(model: StateSpaceModel, *methods: str) -> str | None:
    """Return how to write the first of `methods` that `model` lacks, or None if it has them all."""
    for method in methods:
        if not defines(model, method):
            arguments, meaning = _METHOD_HINTS[method]
            return (
                f"{type(model).__name__} does not define {method}. "
                f"Write `def {method}({arguments})`, returning {meaning}"
            )
    return None


def require_methods(model: object, needed_by: str, *methods: str) -> None:
    """Raise if `model` lacks one of `methods`. The error shows the definition to write."""
    if not isinstance(model, StateSpaceModel):
        hint = f"; did you mean {model.__name__}()?" if isinstance(model, type) else ""
        raise TypeError(f"{needed_by} needs a StateSpaceModel instance, got {model!r}{hint}")
    for method in methods:
        if not defines(model, method):
            raise _missing_method_error(model, method, f"{needed_by} needs {method}, but ")


def _check_function(name: str, function: object) -> None:
    """Raise unless `function` can be called as the model's method `name`."""
    if name not in _METHODS:
        raise TypeError(f"a model has no method {name!r}; its methods are {list(_METHODS)}")
    arguments = list(inspect.signature(getattr(StateSpaceModel, name)).parameters)[1:]
    if name == "initial" and not takes_step(function):
        arguments = []
    problem = f"{name} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{problem}, got {function!r}")
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:  # Some callables, such as built-ins, have no signature to inspect.
        pass
    except TypeError as error:
        raise TypeError(f"{problem}, but it takes {inspect.signature(function)}") from error


def _missing_method_error(model: StateSpaceModel, method: str, context: str = "") -> ModelError:
    arguments, meaning = _METHOD_HINTS[method]
    return ModelError(
        f"{context}{type(model).__name__} does not define it. "
        f"Write `def {method}({arguments})`, returning {meaning}."
    )
