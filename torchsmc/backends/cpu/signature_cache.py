"""Spares a new filter the probing, if one trace shows a structure that has run natively before."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.filter_steps import StepTracer, StepTraces
from ...core.config import FilterConfig
from ...core.forecasting import conform_sample
from ...data.series import Data, Series
from ...data.signature import ModelSignature
from ...model.analysis.rounding import may_lose_precision
from ...results.state import FilterState
from ...tensors.context import is_host, model_context
from ...tensors.pytree import leaves, tree_map
from ...tensors.torch_compat import has_values


class _Known(NamedTuple):
    signature: ModelSignature  # As probing found it, before the filter had its say.
    identities: list[Hashable]  # Those of the traces that were confirmed under it.
    differentiable: bool  # As their `StepTracer` had it.


_KNOWN: LRUCache[_Known] = LRUCache()


class AnalysedSignature(NamedTuple):
    """A layout that was probed for, to be kept under an occasion once its traces are confirmed."""

    occasion: Hashable
    signature: ModelSignature

    def remember(self, traces: StepTraces, differentiable: bool) -> None:
        """What probing had a remark on is probed each time, and so remarked on."""
        if not self.signature.remarks:
            _KNOWN.put(self.occasion, _Known(self.signature, _identities(traces), differentiable))


class CachedSignature(NamedTuple):
    """A layout that was not probed for, with the data in it, and the traces that bear it out.

    Attributes:
        differentiable: Whether they were made with autograd on.
        probed: The layout as it was first found.
    """

    signature: ModelSignature
    series: Series
    traces: StepTraces
    differentiable: bool
    probed: AnalysedSignature


def signature_cache_key(
    config: FilterConfig, data: Data, state: FilterState | None, thorough: bool, is_online: bool
) -> Hashable | None:
    """All that probing goes by, but for what a trace shows. None if the run cannot be native.

    The model's code and shapes only keep models apart that would take each other's place.
    """
    given = {"y": data.y, "inputs": data.inputs, "state": state and state.particles}
    if not config.compile or data.lossy_in_float32:
        return None
    if not all(is_host(x.device) and has_values(x) for x in leaves(given)):
        return None
    model = config.model
    return (
        repr(tree_map(lambda x: (x.shape[1:], x.dtype, x.requires_grad), given)),
        (data.dtype, torch.get_default_device(), data.start == 0, data.length == 1),
        (config.recipe.methods, config.recipe.blocks is None),
        (thorough, is_online, torch.is_grad_enabled()),
        repr(model.state_periods()),
        getattr(model.transition, "__code__", None),
        tuple(x.shape for x in vars(model).values() if isinstance(x, Tensor)),
    )


def look_up_signature(
    occasion: Hashable, config: FilterConfig, data: Data, state: FilterState | None, is_online: bool
) -> CachedSignature | None:
    """None unless the model does what it did then, with numbers that probing would pass."""
    known = _KNOWN.get(occasion)
    if known is None:
        return None
    with suppress(Unsupported), errors_as_unsupported():  # Probing then says what is wrong.
        signature = config.prepare_signature(known.signature)
        series = Series(data, signature)
        with model_context(signature.dtype, signature.device):
            x = state and conform_sample(state, signature).particles
            tracer = StepTracer(config, signature, differentiable=known.differentiable)
            traces = tracer.traces(series, x, is_online, validate=True)
            distributions = (
                distribution for trace in traces.values() for distribution in trace.distributions
            )
            if _identities(traces) == known.identities and not any(
                map(may_lose_precision, distributions)
            ):
                probed = AnalysedSignature(occasion, known.signature)
                return CachedSignature(signature, series, traces, known.differentiable, probed)
    return None


def _identities(traces: StepTraces) -> list[Hashable]:
    return [(kind, trace.identity) for kind, trace in traces.items()]
