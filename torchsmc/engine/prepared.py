"""One series, filtered again and again for new parameters with no new trace."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor

from ..backends.eager import Eager
from ..core.accumulator import Ledger
from ..core.backend import Parameters, Source, Task
from ..core.config import Filter, Plan
from ..core.recipe import Recipe
from ..core.time_loop import stretches
from ..model.base import StateSpaceModel
from ..results.state import FilterState
from ..tensors.context import settings
from ..tensors.rng_streams import new_stream
from ..tensors.torch_compat import distributions_built
from .run import Position, Run

if TYPE_CHECKING:
    from ..backends.cpu.filter import Native


class Swept(NamedTuple):
    """The last step of a pass, its log-likelihood, and what its last row added to that."""

    t: int
    log_likelihood: Tensor
    last_increment: Tensor


class Sweep(NamedTuple):
    """Programs into which `build` was traced, so that the parameters are among their inputs.

    Attributes:
        has_checks: Whether `build` makes distributions. The programs do not validate those, so
            the caller must call it too for parameters that it may refuse.
    """

    run: Run
    task: Task
    backend: "Native"
    has_checks: bool

    @classmethod
    def of(
        cls,
        run: Run,
        build: Callable[[Parameters], Filter],
        parameters: Parameters,
        others: Parameters,
        evenly: bool = False,
    ) -> "Sweep | None":
        """None unless the kernel can take it, and a trace can follow all that parameters decide.

        Args:
            run: That of the filter which `build` makes from `parameters`. It is not strict.
            build: From parameters to a filter.
            parameters: An example.
            others: Another, with other values.
            evenly: As for `Source`.
        """
        callers_dtype = torch.get_default_dtype()
        settings_seen = set()
        built: list[object] = []

        def traced_build(given: Parameters) -> tuple[Recipe, StateSpaceModel]:
            with settings(callers_dtype, run.layout.device), distributions_built() as inner:
                plan = Plan.of(build(dict(given)))
            built[:] = inner
            settings_seen.add((plan.name, plan.size, plan.policy, repr(plan.selector.resampler)))
            return plan.recipe, plan.model

        task = run.task(None, Source(traced_build, parameters, others, evenly))
        backend = run.choice(task, run.plan.compile, set()).backend
        if isinstance(backend, Eager) or len(settings_seen) > 1:
            return None
        return cls(run, task, cast("Native", backend), has_checks=bool(built))

    def filter(
        self,
        parameters: Parameters,
        said: set[object],
        stop: int | None = None,
        state: FilterState | None = None,
    ) -> Swept:
        """Take the rows before `stop`, from a `state` if the run had one.

        The random numbers follow from the current stream, which moves on.
        """
        run, backend = self.run, self.backend
        torch.rand((), device="cpu")
        backend.set_parameters(parameters)
        if state is None:
            backend.load(None, None)
            before = torch.zeros(run.layout.batch, dtype=torch.float64, device="cpu")
        else:
            backend.load(state.particles, state.log_weights)
            before = state.log_likelihood
        ledger = Ledger(before, run.plan.size, strict=False)
        *_, (rows, reports) = stretches(backend, self.task, run.series, ledger, stop)
        ledger.close(said)
        return Swept(run.series.data.start + rows[-1], ledger.total, reports["increment"][-1])

    def state(self, last: Swept) -> FilterState:
        """Where the last pass ended."""
        stream = new_stream(None, "filter")
        position = Position(*self.backend.latest(), last.log_likelihood, stream)
        return self.run.state_at(last.t, position, self.run.series.data.columns)
