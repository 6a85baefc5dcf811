"""Caches model signatures, so that a new filter of a known structure skips model analysis."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.trace.cache import VariantCache
from ...compiler.trace.filter_steps import StepKind, StepTracer, StepTraces
from ...core.config import FilterConfig
from ...core.forecasting import conform_sample
from ...data.series import Data, Series
from ...data.signature import ModelSignature
from ...model.analysis.degenerate import why_no_full_rank
from ...model.analysis.rounding import may_lose_precision
from ...model.base import StateSpaceModel
from ...model.properties import Property, properties_of
from ...results.state import FilterState
from ...tensors.context import is_cuda, is_host, model_context
from ...tensors.func_transforms import is_transformed
from ...tensors.pytree import leaves, tree_map
from ...tensors.side_table import SideTable
from ...tensors.torch_compat import has_values


@dataclass
class _CacheEntry:
    """What an earlier run found out about a model.

    Attributes:
        signature: As the analysis found it, before the filter adjusted it.
        identities: The identities of the traces that were made with it.
        compiled: The kinds of step whose traces were lowered and validated.
        differentiable: Whether the traces were made with autograd on.
        last_model: The `id` of the model that it served last. It only orders the search.
    """

    signature: ModelSignature
    identities: list[Hashable]
    compiled: frozenset[StepKind]
    differentiable: bool
    last_model: int


_SIGNATURES: VariantCache[_CacheEntry] = VariantCache()
_NOT_COMPILED: SideTable[set[Hashable]] = SideTable(set)
"""For each model, the keys under which it last ran eagerly. A trace would match no entry there."""


class KnownSignature(NamedTuple):
    """A signature as the analysis found it, and its key in the cache.

    Attributes:
        traces: If it came from the cache, the fresh traces that confirmed it, of the kinds of step
            that can be compiled. Otherwise None, and it is cached once its traces are validated.
        differentiable: Whether those traces were made with autograd on.
    """

    key: Hashable
    signature: ModelSignature
    traces: StepTraces | None = None
    differentiable: bool = False

    def remember(
        self, tracer: StepTracer, traces: StepTraces, compiled: Iterable[StepKind]
    ) -> None:
        """Cache the signature, unless the analysis gave warnings.

        Such a model is analysed at every call, so that the warnings repeat.
        """
        _NOT_COMPILED[tracer.config.model].discard(self.key)
        if not self.signature.remarks:
            model = id(tracer.config.model)
            entry = _CacheEntry(
                self.signature,
                _identities(traces),
                frozenset(compiled),
                tracer.differentiable,
                model,
            )
            _SIGNATURES.put(self.key, entry)

    def note_fallback(self, model: StateSpaceModel) -> None:
        """Note that the model runs eagerly, so that its next run goes straight to the analysis."""
        if self.traces is None:
            _NOT_COMPILED[model].add(self.key)


def signature_cache_key(
    config: FilterConfig, data: Data, state: FilterState | None, thorough: bool, is_online: bool
) -> Hashable | None:
    """Return the cache key of a model's signature, or None if no kernel can be used.

    The key holds everything that the analysis depends on and that a trace does not show. The
    model's code and tensor shapes only reduce collisions, since a hit is validated by retracing.
    """
    given = {"y": data.y, "inputs": data.inputs, "state": state and state.particles}
    if not config.compile or data.lossy_in_float32 or is_transformed():
        return None
    if not all((is_host(x.device) or is_cuda(x.device)) and has_values(x) for x in leaves(given)):
        return None
    model = config.model
    methods = model.initial, model.transition, model.likelihood
    return (
        repr(tree_map(lambda x: (x.shape[1:], x.dtype, x.device, x.requires_grad), given)),
        (data.dtype, torch.get_default_device(), data.start == 0, data.length == 1),
        (data.kind_of_times, data.has_substeps),
        (config.recipe.methods, config.recipe.blocks is None),
        (thorough, is_online, torch.is_grad_enabled()),
        repr(model.state_periods()),
        tuple(getattr(method, "__code__", None) for method in methods),
        tuple((x.shape, x.device) for x in vars(model).values() if isinstance(x, Tensor)),
        tuple(x.shape for x in model.parameters()),
        data.y is not None and _kinds_of_gaps(data.y),
    )


def _kinds_of_gaps(y: Tensor) -> frozenset[int]:
    """Return which kinds of row occur: 0 for complete, 1 for partly missing, and 2 for empty."""
    missing = y.isnan().numpy(force=True).reshape(len(y), -1)
    return frozenset((missing.any(1).astype(int) + missing.all(1)).tolist())


def look_up_signature(
    key: Hashable, config: FilterConfig, data: Data, state: FilterState | None, is_online: bool
) -> tuple[ModelSignature, Series, KnownSignature] | None:
    """Return any cached signature that still holds, adjusted to the filter, with its series.

    It holds if the model's traces have the same structure as before, and their numbers would pass
    the analysis without a warning.
    """
    if key in _NOT_COMPILED[config.model]:
        return None
    model = id(config.model)
    for entry in sorted(_SIGNATURES.get(key), key=lambda entry: entry.last_model != model):
        # After any error the model is analysed, and the analysis reports the cause.
        with suppress(Unsupported), errors_as_unsupported():
            signature = config.prepare_signature(entry.signature)
            series = Series(data, signature)
            with model_context(signature.dtype, signature.device):
                x = None if state is None else conform_sample(state, signature).particles
                tracer = StepTracer(config, signature, differentiable=entry.differentiable)
                traces = tracer.traces(series, x, is_online, validate=True)
                if not _is_confirmed(entry, signature, traces):
                    continue
            entry.last_model = model
            _SIGNATURES.put(key, entry)
            traces = {kind: trace for kind, trace in traces.items() if kind in entry.compiled}
            known = KnownSignature(key, entry.signature, traces, entry.differentiable)
            return signature, series, known
    return None


def _is_confirmed(entry: _CacheEntry, signature: ModelSignature, traces: StepTraces) -> bool:
    """Return whether fresh traces show the same model as an entry does, but for its numbers."""
    needed = {kind for kind, trace in traces.items() if trace.is_needed}
    if _identities(traces) != entry.identities or not needed <= entry.compiled:
        return False
    distributions = [x for trace in traces.values() for x in trace.distributions]
    has_full_rank = not any(map(why_no_full_rank, distributions))
    if has_full_rank != properties_of(signature).holds(Property.FULL_RANK):
        return False
    return not any(map(may_lose_precision, distributions))


def _identities(traces: StepTraces) -> list[Hashable]:
    return [(kind, trace.identity) for kind, trace in traces.items()]
