"""The interface of a back end, and the description of the work that it is given."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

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
    """A filter as a function of parameters, which become inputs of the compiled programs.

    Attributes:
        build: Takes parameters, and returns a recipe and its model. It is traced with each step.
        parameters: Example values to trace with.
        other_parameters: A second example, with different values, to validate the trace.
    """

    build: Callable[[Parameters], tuple[Recipe, StateSpaceModel]]
    parameters: Parameters
    other_parameters: Parameters


class ProgramStore(Protocol):
    """Keeps the compiled programs of a prepared filter between its runs."""

    def programs(
        self,
        purpose: Hashable,
        task: "Task",
        load: "Callable[[Task], Any]",
        convert: Callable[[Parameters], Any] = ...,
    ) -> Any:
        """Return the programs of `load`, with the task's parameters. They are its own copies.

        `load` is called once for a `purpose`, with a task that has a `parametric` filter.
        `convert` puts the parameters in the form that the programs take: by default, one array.
        """


class Task(NamedTuple):
    """What a back end is asked to do: filter a series, and report on each step.

    Attributes:
        config: The filter's configuration.
        model: The model, bound to its signature.
        series: The data.
        particles: The particles before the first row, or None at step 0.
        summary: What to report of each step, besides its log-likelihood increment.
        is_online: Whether more rows will follow one at a time, with any pattern of missing data.
        parametric: What to trace instead of the recipe and the model. The `store` sets it.
        store: For a prepared filter, the programs of its earlier runs.
        parameters: For a prepared filter, the values of the parameters in this run.
        is_retrace: Whether the programs will only be compared with ones that were validated.
    """

    config: FilterConfig
    model: BoundModel
    series: Series
    particles: State | None
    summary: Summary | None = None
    is_online: bool = False
    parametric: ParametricFilter | None = None
    store: ProgramStore | None = None
    parameters: Parameters | None = None
    is_retrace: bool = False


class Backend(Protocol):
    """Runs the steps of a `Task`. Use it under `model_context` and the run's random stream."""

    def load(self, particles: State | None, log_weights: Tensor | None) -> None:
        """Set the current particles and log weights. Before step 0 both are None."""

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """Filter one or more of the leading `rows`, and add their steps to `accumulator`.

        Returns:
            The rows that were filtered, and their stacked reports.
        """

    def latest(self) -> tuple[State, Tensor]:
        """Return the current particles and log weights. Later steps do not overwrite them."""
