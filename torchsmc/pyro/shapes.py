"""Finds and caches the shapes of a `ParticleHMM`, which a program needs in each of its calls."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..compiler.trace.cache import LRUCache
from ..data.series import Data
from ..data.signature import ModelSignature
from ..data.step import as_moving
from ..data.step_index import StepIndex
from ..distributions.sampling import draw
from ..model.analysis import analyse_model
from ..model.analysis.dry_run import result_or_error
from ..model.analysis.site_discovery import dummy_value
from ..model.base import StateSpaceModel
from ..model.initial_call import call_initial
from ..model.sites.handler import SampleStatement, SiteHandler
from ..tensors.context import model_context, set_variable
from ..tensors.pytree import iter_tensors, leaves, map_instances, tree_map
from ..tensors.rng_streams import preserve_rng_state

_CACHE: LRUCache[ModelSignature] = LRUCache()
_REPLAYED: ContextVar[Iterator[ModelSignature] | None] = ContextVar("given", default=None)
_RECORDED: ContextVar[list[ModelSignature] | None] = ContextVar("found", default=None)


def shapes_of(model: StateSpaceModel, data: Data, key: Hashable = None) -> ModelSignature:
    """Return a signature with only the dtype, the device, and the batch and observation shapes.

    The model analysis takes longer than a compiled filter does. So it is skipped if the model's
    three methods return the same types and shapes as in an earlier call. A caller that knows what
    determines the shapes gives that as the `key`, and the model is then not called at all.
    """
    if (given := _REPLAYED.get()) is not None:
        return next(given)
    key = key or result_or_error(lambda: _cache_key(model, data))
    has_key = not isinstance(key, Exception)
    signature = _CACHE.get(key) if has_key else None
    if signature is None:
        signature = _only_shapes(analyse_model(model, data, validate=False))
        if has_key:
            _CACHE.put(key, signature)
    if (found := _RECORDED.get()) is not None:
        found.append(signature)
    return signature


@contextmanager
def record_shapes() -> Iterator[list[ModelSignature]]:
    """Collect the signatures that `shapes_of` returns in a block."""
    found: list[ModelSignature] = []
    with set_variable(_RECORDED, found):
        yield found


def replay_shapes(signatures: Iterable[ModelSignature]) -> AbstractContextManager[None]:
    """Make `shapes_of` return these in turn, without calling a model, in a block being traced."""
    return set_variable(_REPLAYED, iter(signatures))


def is_being_traced() -> bool:
    """Return whether the caller is inside `replay_shapes`."""
    return _REPLAYED.get() is not None


def _only_shapes(full: ModelSignature) -> ModelSignature:
    """Copy only the shapes of a signature. Its other fields may keep an autograd graph alive."""
    return ModelSignature(
        full.dtype,
        full.device,
        full.batch,
        observation_shape=full.observation_shape,
        observed=full.observed,
    )


def _cache_key(model: StateSpaceModel, data: Data) -> Hashable:
    """Describe, without values, what one call of each method samples and returns.

    The state has no particle dimension here, so a model may raise.
    """
    held = (*leaves(data.inputs), *vars(model).values(), *model.buffers(), *model.parameters())
    tensors = [x for x in held if isinstance(x, Tensor)]
    device = next((x.device for x in tensors if not x.is_cpu), torch.get_default_device())
    rows = data.rows(0, 2).expanded().to(data.dtype, device)
    first, second = (as_moving(rows.step(row)) for row in (0, min(1, rows.length - 1)))
    first, second = (step._replace(t=StepIndex(step.t)) for step in (first, second))
    sites: list[object] = []

    def handle_site(statement: SampleStatement) -> Tensor | None:
        sites.append((statement.name, statement.plate_dims, _describe(statement.observed)))
        sites.append(_describe(statement.distribution))
        if statement.distribution is None or statement.observed is not None:
            return None
        return dummy_value(statement.distribution, torch.Size(), "likelihood")

    with (
        model_context(data.dtype, device),
        torch.no_grad(),
        preserve_rng_state(device),
        SiteHandler(handle_site),
    ):
        returned = [call_initial(model, first)]
        x = tree_map(_one_draw, returned[0])
        returned.append(model.likelihood(x, first))
        if data.length > 1:
            returned.append(model.transition(x, second))
    code = [getattr(method, "__code__", None) for method in (model.transition, model.likelihood)]
    kinds = [
        sites,
        [*map(_describe, tensors)],
        map_instances(_describe, returned, Distribution | Tensor),
    ]
    return *code, data.dtype, device, data.units, repr(map_instances(lambda _: float, kinds, float))


def _one_draw(part: Distribution | Tensor | float) -> Tensor:
    if isinstance(part, Distribution):
        return draw(part, part.batch_shape)
    return torch.as_tensor(part).clone()  # A method may write to it.


def _describe(part: Distribution | Tensor | None) -> object:
    """Return the type and shapes of a distribution, or the shape, dtype and device of a tensor."""
    if isinstance(part, Distribution):
        return (
            type(part),
            [*part.batch_shape],
            [*part.event_shape],
            *map(_describe, iter_tensors(part)),
        )
    return None if part is None else (tuple(part.shape), part.dtype, part.device)
