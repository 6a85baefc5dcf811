"""Caches model signatures, so that a new filter of a known structure skips model analysis."""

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
from ...model.analysis.degenerate import why_no_full_rank
from ...model.analysis.rounding import may_lose_precision
from ...model.properties import Property, properties_of
from ...results.state import FilterState
from ...tensors.context import is_host, model_context
from ...tensors.pytree import leaves, tree_map
from ...tensors.torch_compat import has_values


class _CacheEntry(NamedTuple):
    signature: ModelSignature  # As the analysis found it, before the filter adjusted it.
    identities: list[Hashable]  # The identities of the traces that were validated with it.
    differentiable: bool  # Whether those traces were made with autograd on.


_SIGNATURES: LRUCache[_CacheEntry] = LRUCache()


class AnalysedSignature(NamedTuple):
    """A signature from model analysis, to be cached under `key` once its traces are validated."""

    key: Hashable
    signature: ModelSignature

    def remember(self, traces: StepTraces, differentiable: bool) -> None:
        """Cache the signature, unless the analysis gave warnings.

        Such a model is analysed at every call, so that the warnings repeat.
        """
        if not self.signature.remarks:
            _SIGNATURES.put(
                self.key, _CacheEntry(self.signature, _identities(traces), differentiable)
            )


class CachedSignature(NamedTuple):
    """A signature from the cache, which fresh traces of the model have confirmed.

    Attributes:
        signature: The signature, adjusted for this filter.
        series: The data, converted for that signature.
        traces: The fresh traces.
        differentiable: Whether the traces were made with autograd on.
        analysed: The signature as the analysis first found it.
    """

    signature: ModelSignature
    series: Series
    traces: StepTraces
    differentiable: bool
    analysed: AnalysedSignature


def signature_cache_key(
    config: FilterConfig, data: Data, state: FilterState | None, thorough: bool, is_online: bool
) -> Hashable | None:
    """Return the cache key of a model's signature, or None if the CPU back end cannot be used.

    The key holds everything that the analysis depends on and that a trace does not show. The
    model's code and tensor shapes only reduce collisions, since a hit is validated by retracing.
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
    key: Hashable, config: FilterConfig, data: Data, state: FilterState | None, is_online: bool
) -> CachedSignature | None:
    """Return the cached signature if it still holds, and otherwise None.

    It holds if the model's traces have the same structure as before, and their numbers would pass
    the analysis without a warning.
    """
    entry = _SIGNATURES.get(key)
    if entry is None:
        return None
    # After any error the model is analysed, and the analysis reports the cause.
    with suppress(Unsupported), errors_as_unsupported():
        signature = config.prepare_signature(entry.signature)
        series = Series(data, signature)
        with model_context(signature.dtype, signature.device):
            x = None if state is None else conform_sample(state, signature).particles
            tracer = StepTracer(config, signature, differentiable=entry.differentiable)
            traces = tracer.traces(series, x, is_online, validate=True)
            is_same = _identities(traces) == entry.identities
            distributions = [x for trace in traces.values() for x in trace.distributions]
            has_full_rank = not any(map(why_no_full_rank, distributions))
            is_same &= has_full_rank == properties_of(signature).holds(Property.FULL_RANK)
            if is_same and not any(map(may_lose_precision, distributions)):
                analysed = AnalysedSignature(key, entry.signature)
                return CachedSignature(signature, series, traces, entry.differentiable, analysed)
    return None


def _identities(traces: StepTraces) -> list[Hashable]:
    return [(kind, trace.identity) for kind, trace in traces.items()]
