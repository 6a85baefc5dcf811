"""What a back end is asked to do, and the one interface through which it is driven."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from ..data.series import Series
from ..model.adapter import BoundModel
from ..model.base import StateSpaceModel
from ..tensors.pytree import State
from .accumulator import LikelihoodAccumulator
from .config import FilterConfig
from .recipe import Recipe
from .step import StepReport, Summary

Parameters = dict[str, Tensor]


class ParametricFilter(NamedTuple):
    """A filter that is made from parameters, so that they can be inputs of its programs.

    Attributes:
        build: From parameters to a recipe and its model. It is traced with each step.
        parameters: An example.
        others: Another, with other values.
        evenly: Whether it is enough that the estimate of the likelihood be unbiased. The particles'
            draws may then depend on each other, so that it varies less. It must then meet only
            others of its kind in a Metropolis test.
    """

    build: Callable[[Parameters], tuple[Recipe, StateSpaceModel]]
    parameters: Parameters
    other_parameters: Parameters
    rqmc: bool


class Task(NamedTuple):
    """Steps to take.

    Attributes:
        plan: The filter.
        model: Its model, with the layout that probing found.
        series: The data.
        particles: Those before the first row, or None at step 0.
        summary: What to report of each step, beside its increment.
        is_live: Whether rows of any kind will follow the series, one at a time.
        source: For a sweep of parameters, what to trace in place of the plan's recipe and model.
    """

    config: FilterConfig
    model: BoundModel
    series: Series
    particles: State
    summary: Summary | None = None
    is_online: bool = False
    parametric: ParametricFilter | None = None


class Backend(Protocol):
    """Takes the steps of a `Task`. Use it under the model's `settings` and the run's stream."""

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        """Stand at this generation. Before step 0 both are None."""

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """Take as many rows as suits from the first of `rows`, and settle them.

        Returns those, and their reports.
        """

    def latest(self) -> tuple[State, Tensor]:
        """The particles and log weights where it stands. Later steps leave them alone."""
