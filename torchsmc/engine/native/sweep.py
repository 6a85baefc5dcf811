"""One series, filtered again and again for new parameters with no new trace."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...compiler import Unsupported
from ...results.state import FilterState
from ...tensors.context import settings
from ...tensors.streams import new_stream
from ..kernel.job import INCREMENT
from ..ledger import Ledger
from ..plan import Plan
from .records import increments_of
from .stepper import Stepper, takes_whole

Parameters = dict[str, Tensor]


class Sweep:
    """Traces `build` together with the steps, so that the parameters are inputs of the programs.

    Args:
        run: A `Run` of the filter that `build` makes from `parameters`. It is not strict.
        build: From parameters to a filter.
        parameters: An example.
        others: Another, with other values.

    Raises:
        Exception: If the trace cannot follow all that the parameters decide.
    """

    def __init__(
        self,
        run: Any,
        build: Callable[[Parameters], Any],
        parameters: Parameters,
        others: Parameters,
    ) -> None:
        if not takes_whole(run.plan):
            raise Unsupported("the resampler is not one of the kernel's")
        self._run, layout, outer, seen = run, run.layout, torch.get_default_dtype(), set()

        def source(parameters: Parameters) -> Any:
            with settings(outer, layout.device):
                plan = Plan(build(dict(parameters)))
            seen.add((plan.name, plan.size, plan.policy, repr(plan.selector.resampler)))
            return plan.recipe, plan.model

        x = run.state and run.state.particles
        with settings(layout.dtype, layout.device):
            stepper = Stepper(run.plan, run.model, run.series, None, x, 0, source, parameters)
            alike = all(stepper.tracer.again(trace, others) for trace in stepper.traces)
        if not alike or len(seen) > 1:
            raise Unsupported("build uses the parameters in a way that a trace cannot follow")
        self._stepper = stepper

    def log_likelihood(
        self, parameters: Parameters, stop: int | None, said: set[Any], state: Any = None
    ) -> Tensor:
        """That of the rows before `stop`, from a `state` if the run had one.

        The random numbers follow from the current stream.
        """
        run, stepper, cloud = self._run, self._stepper, self._stepper.cloud
        numbers = np.concatenate([x.numpy().ravel() for x in parameters.values()])
        for trace in stepper.traces:
            trace.constants[: len(numbers)] = numbers
        cloud.put(state and state.particles, state and state.log_weights)
        cloud.key, start = int(torch.randint(2**62, ())), run.series.data.start
        total = state.log_likelihood if state else torch.zeros(run.layout.batch).double()
        for rows in stepper.stretches(0, None, stop):
            records = stepper.records(rows)
            if records[..., cloud.flags].any() or not (records[..., INCREMENT] < np.inf).all():
                ledger = Ledger(total, run.plan.size, strict=False)
                increments = ledger.settle(start + rows.start, stepper.reports(rows, records))[
                    "increment"
                ]
                ledger.close(said)
            else:
                seen = None if run.series.seen is None else run.series.seen[rows.start : rows.stop]
                increments = increments_of(run.model, records, seen)
            total = total + increments.sum(0)
        self._end, self.last_increment = (start + rows[-1], total), increments[-1]
        return total

    def state(self) -> FilterState:
        """Where the last call of `log_likelihood` ended."""
        t, total = self._end
        return self._run.state_at(
            t, *self._stepper.cloud.latest(), total, new_stream(None, "filter")
        )
