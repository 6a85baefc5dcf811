"""A compiled likelihood of one series, evaluated for new parameters without tracing again."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor

from ..backends.eager import EagerBackend
from ..core.accumulator import LikelihoodAccumulator
from ..core.backend import Parameters, ParametricFilter, Task
from ..core.config import FilterConfig, FilterLike
from ..core.recipe import Recipe
from ..core.time_loop import run_in_chunks
from ..model.base import StateSpaceModel
from ..results.state import FilterState
from ..tensors.context import model_context
from ..tensors.rng_streams import new_stream
from ..tensors.torch_compat import collect_distributions
from ..tensors.warn import WarningLog
from .run import Position, Run

if TYPE_CHECKING:
    from ..backends.cpu.filter import CpuBackend


class LikelihoodEstimate(NamedTuple):
    """The result of one filtering pass: its last step, log-likelihood and last increment."""

    t: int
    log_likelihood: Tensor
    last_increment: Tensor


class PreparedLikelihood(NamedTuple):
    """A filter compiled together with `build`, so that the parameters are inputs of its programs.

    Attributes:
        builds_distributions: Whether `build` constructs distributions. The programs do not validate
            their arguments, so the caller must also call `build` to detect invalid parameters.
    """

    run: Run
    task: Task
    backend: "CpuBackend"
    builds_distributions: bool

    @classmethod
    def of(
        cls,
        run: Run,
        build: Callable[[Parameters], FilterLike],
        parameters: Parameters,
        other_parameters: Parameters,
        rqmc: bool = False,
    ) -> "PreparedLikelihood | None":
        """Trace and compile `build` with its filter, or return None if that is not possible.

        The CPU kernel must support the filter, and the trace must capture everything that depends
        on the parameters.

        Args:
            run: The run of the filter `build(parameters)`, with `strict=False`.
            build: Takes parameters, and returns a filter.
            parameters: Example values to trace with.
            other_parameters: A second example, with different values, to validate the trace.
            rqmc: As for `ParametricFilter`.
        """
        callers_dtype = torch.get_default_dtype()
        settings_seen = set()
        built: list[object] = []

        def traced_build(given: Parameters) -> tuple[Recipe, StateSpaceModel]:
            with (
                model_context(callers_dtype, run.signature.device),
                collect_distributions() as inner,
            ):
                config = FilterConfig.of(build(dict(given)))
            built[:] = inner
            settings_seen.add(
                (config.name, config.size, config.policy, repr(config.selector.resampler))
            )
            return config.recipe, config.model

        task = run.task(None, ParametricFilter(traced_build, parameters, other_parameters, rqmc))
        backend = run.choose_backend(task, run.config.compile, WarningLog()).backend
        if isinstance(backend, EagerBackend) or len(settings_seen) > 1:
            return None
        return cls(run, task, cast("CpuBackend", backend), builds_distributions=bool(built))

    def filter(
        self,
        parameters: Parameters,
        warned: WarningLog,
        stop: int | None = None,
        state: FilterState | None = None,
    ) -> LikelihoodEstimate:
        """Filter the rows before `stop` with these parameters, from `state` if the run had one.

        The random numbers are determined by the current stream, which each call advances.
        """
        run, backend = self.run, self.backend
        torch.rand((), device="cpu")  # Advance the stream, so that each pass gets new numbers.
        backend.set_parameters(parameters)
        if state is None:
            backend.load(None, None)
            before = torch.zeros(run.signature.batch, dtype=torch.float64, device="cpu")
        else:
            backend.load(state.particles, state.log_weights)
            before = state.log_likelihood
        accumulator = LikelihoodAccumulator(
            before, run.config.size, strict=False, opening_steps=run.signature.opening_steps
        )
        *_, (rows, reports) = run_in_chunks(backend, self.task, run.series, accumulator, stop)
        accumulator.close(warned)
        return LikelihoodEstimate(
            run.series.data.start + rows[-1], accumulator.total, reports["increment"][-1]
        )

    def state(self, last: LikelihoodEstimate) -> FilterState:
        """Return the filter's state at the end of the latest pass, whose result was `last`."""
        stream = new_stream(None, "filter")
        position = Position(*self.backend.latest(), last.log_likelihood, stream)
        return self.run.state_at(last.t, position, self.run.series.data.columns)
