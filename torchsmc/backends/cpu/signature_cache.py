"""Spares a new filter the probing, if one trace shows a structure that has run natively before."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.errors import Unsupported, refusing_on_error
from ...compiler.trace.cache import Recent
from ...compiler.trace.filter_steps import Tracer, Traces
from ...core.config import Plan
from ...core.forecasting import fitted
from ...data.series import Data, Series
from ...data.signature import Layout
from ...model.analysis.rounding import is_doubtful
from ...results.state import FilterState
from ...tensors.context import is_host, settings
from ...tensors.pytree import leaves, tree_map
from ...tensors.torch_compat import has_values


class _Known(NamedTuple):
    layout: Layout  # As probing found it, before the filter had its say.
    identities: list[Hashable]  # Those of the traces that were confirmed under it.
    differentiable: bool  # As their `Tracer` had it.


_KNOWN: Recent[_Known] = Recent()


class Probed(NamedTuple):
    """A layout that was probed for, to be kept under an occasion once its traces are confirmed."""

    occasion: Hashable
    layout: Layout

    def remember(self, traces: Traces, differentiable: bool) -> None:
        """What probing had a remark on is probed each time, and so remarked on."""
        if not self.layout.remarks:
            _KNOWN.put(self.occasion, _Known(self.layout, _identities(traces), differentiable))


class Recalled(NamedTuple):
    """A layout that was not probed for, with the data in it, and the traces that bear it out.

    Attributes:
        differentiable: Whether they were made with autograd on.
        probed: The layout as it was first found.
    """

    layout: Layout
    series: Series
    traces: Traces
    differentiable: bool
    probed: Probed


def occasion_of(
    plan: Plan, data: Data, state: FilterState | None, thorough: bool, is_live: bool
) -> Hashable | None:
    """All that probing goes by, but for what a trace shows. None if the run cannot be native.

    The model's code and shapes only keep models apart that would take each other's place.
    """
    given = {"y": data.y, "inputs": data.inputs, "state": state and state.particles}
    if not plan.compile or data.unresolved:
        return None
    if not all(is_host(x.device) and has_values(x) for x in leaves(given)):
        return None
    model = plan.model
    return (
        repr(tree_map(lambda x: (x.shape[1:], x.dtype, x.requires_grad), given)),
        (data.dtype, torch.get_default_device(), data.start == 0, data.length == 1),
        (plan.recipe.methods, plan.recipe.blocks is None),
        (thorough, is_live, torch.is_grad_enabled()),
        repr(model.state_periods()),
        getattr(model.transition, "__code__", None),
        tuple(x.shape for x in vars(model).values() if isinstance(x, Tensor)),
    )


def recall(
    occasion: Hashable, plan: Plan, data: Data, state: FilterState | None, is_live: bool
) -> Recalled | None:
    """None unless the model does what it did then, with numbers that probing would pass."""
    known = _KNOWN.get(occasion)
    if known is None:
        return None
    with suppress(Unsupported), refusing_on_error():  # Probing then says what is wrong.
        layout = plan.accepted(known.layout)
        series = Series(data, layout)
        with settings(layout.dtype, layout.device):
            x = state and fitted(state, layout).particles
            tracer = Tracer(plan, layout, differentiable=known.differentiable)
            traces = tracer.traces(series, x, is_live, validate=True)
            laws = (law for trace in traces.values() for law in trace.laws)
            if _identities(traces) == known.identities and not any(map(is_doubtful, laws)):
                probed = Probed(occasion, known.layout)
                return Recalled(layout, series, traces, known.differentiable, probed)
    return None


def _identities(traces: Traces) -> list[Hashable]:
    return [(kind, trace.identity) for kind, trace in traces.items()]
