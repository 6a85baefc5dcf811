"""One series, filtered again and again for new parameters with no new trace."""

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
from .run import Position, Run

if TYPE_CHECKING:
    from ..backends.cpu.filter import CpuBackend


class LikelihoodEstimate(NamedTuple):
    """The last step of a pass, its log-likelihood, and what its last row added to that."""

    t: int
    log_likelihood: Tensor
    last_increment: Tensor


class PreparedLikelihood(NamedTuple):
    """Programs into which `build` was traced, so that the parameters are among their inputs.

    Attributes:
        has_checks: Whether `build` makes distributions. The programs do not validate those, so
            the caller must call it too for parameters that it may refuse.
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
        others: Parameters,
        rqmc: bool = False,
    ) -> "PreparedLikelihood | None":
        """None unless the kernel can take it, and a trace can follow all that parameters decide.

        Args:
            run: That of the filter which `build` makes from `parameters`. It is not strict.
            build: From parameters to a filter.
            parameters: An example.
            others: Another, with other values.
            evenly: As for `ParametricFilter`.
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

        task = run.task(None, ParametricFilter(traced_build, parameters, others, rqmc))
        backend = run.choose_backend(task, run.config.compile, set()).backend
        if isinstance(backend, EagerBackend) or len(settings_seen) > 1:
            return None
        return cls(run, task, cast("CpuBackend", backend), builds_distributions=bool(built))

    def filter(
        self,
        parameters: Parameters,
        said: set[object],
        stop: int | None = None,
        state: FilterState | None = None,
    ) -> LikelihoodEstimate:
        """Take the rows before `stop`, from a `state` if the run had one.

        The random numbers follow from the current stream, which moves on.
        """
        run, backend = self.run, self.backend
        torch.rand((), device="cpu")
        backend.set_parameters(parameters)
        if state is None:
            backend.load(None, None)
            before = torch.zeros(run.signature.batch, dtype=torch.float64, device="cpu")
        else:
            backend.load(state.particles, state.log_weights)
            before = state.log_likelihood
        accumulator = LikelihoodAccumulator(before, run.config.size, strict=False)
        *_, (rows, reports) = run_in_chunks(backend, self.task, run.series, accumulator, stop)
        accumulator.close(said)
        return LikelihoodEstimate(
            run.series.data.start + rows[-1], accumulator.total, reports["increment"][-1]
        )

    def state(self, last: LikelihoodEstimate) -> FilterState:
        """Where the last pass ended."""
        stream = new_stream(None, "filter")
        position = Position(*self.backend.latest(), last.log_likelihood, stream)
        return self.run.state_at(last.t, position, self.run.series.data.columns)
