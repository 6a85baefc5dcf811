"""The shapes of a `ParticleHMM`, which a program asks for in each of its calls."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..compiler.nests import map_nest
from ..compiler.trace.cache import LRUCache
from ..data.series import Data, Step
from ..data.signature import ModelSignature
from ..data.step_index import Whole
from ..distributions.sampling import draw
from ..model.analysis import analyse_model
from ..model.analysis.dry_run import attempt
from ..model.base import StateSpaceModel
from ..model.sites.handler import Boundary, Statement
from ..tensors.arrays import to_dtype_and_device
from ..tensors.context import model_context
from ..tensors.pytree import iter_tensors, leaves, tree_map
from ..tensors.rng_streams import preserve_rng_state

_KNOWN: LRUCache[ModelSignature] = LRUCache()
_GIVEN: ContextVar[Iterator[ModelSignature] | None] = ContextVar("given", default=None)
_FOUND: ContextVar[list[ModelSignature] | None] = ContextVar("found", default=None)


def shapes_of(model: StateSpaceModel, data: Data) -> ModelSignature:
    """A layout with only the dtype, the device, the batch shape and the parts of an observation.

    Probing takes longer than a compiled filter does. So a model whose three methods give what
    they gave in an earlier call, but for the numbers, is not probed again.
    """
    if (given := _GIVEN.get()) is not None:
        return next(given)
    sketch = attempt(lambda: _sketch(model, data))
    is_sketched = not isinstance(sketch, Exception)
    signature = _KNOWN.get(sketch) if is_sketched else None
    if signature is None:
        signature = _only_shapes(analyse_model(model, data, validate=False))
        if is_sketched:
            _KNOWN.put(sketch, signature)
    if (found := _FOUND.get()) is not None:
        found.append(signature)
    return signature


@contextmanager
def noting_shapes() -> Iterator[list[ModelSignature]]:
    """Gather what `shapes_of` returns in a block."""
    found: list[ModelSignature] = []
    token = _FOUND.set(found)
    try:
        yield found
    finally:
        _FOUND.reset(token)


@contextmanager
def with_shapes(layouts: Iterable[ModelSignature]) -> Iterator[None]:
    """Let `shapes_of` return these in turn, and call no model, in a block that is being traced."""
    token = _GIVEN.set(iter(layouts))
    try:
        yield
    finally:
        _GIVEN.reset(token)


def is_being_traced() -> bool:
    """Whether this is inside `with_shapes`."""
    return _GIVEN.get() is not None


def _only_shapes(probed: ModelSignature) -> ModelSignature:
    """The rest may hold tensors of one call, and their graph."""
    return ModelSignature(
        probed.dtype,
        probed.device,
        probed.batch,
        observation_shape=probed.observation_shape,
        observed=probed.observed,
    )


def _sketch(model: StateSpaceModel, data: Data) -> Hashable:
    """What one call of each method samples and returns, without its numbers.

    The state has no particle dimension, which a model may refuse.
    """
    held = (*leaves(data.inputs), *vars(model).values(), *model.buffers(), *model.parameters())
    tensors = [x for x in held if isinstance(x, Tensor)]
    device = next((x.device for x in tensors if not x.is_cpu), torch.get_default_device())
    first = Step(Whole(0), to_dtype_and_device(data.step(0).inputs, data.dtype, device))
    sites: list[object] = []

    def meet(statement: Statement) -> Tensor | None:
        sites.append((statement.name, statement.plate_dims, _kind(statement.observed)))
        sites.append(_kind(statement.distribution))
        return None if statement.distribution is None else _one_draw(statement.distribution)

    with (
        model_context(data.dtype, device),
        torch.no_grad(),
        preserve_rng_state(device),
        Boundary(meet),
    ):
        returned = [model.initial()]
        x = tree_map(_one_draw, returned[0])
        returned.append(model.likelihood(x, first))
        if data.length > 1:
            second = Step(Whole(1), to_dtype_and_device(data.step(1).inputs, data.dtype, device))
            returned.append(model.transition(x, second))
    code = [getattr(method, "__code__", None) for method in (model.transition, model.likelihood)]
    kinds = [sites, [*map(_kind, tensors)], map_nest(_kind, returned, Distribution | Tensor)]
    return *code, data.dtype, device, repr(map_nest(lambda _: float, kinds, float))


def _one_draw(part: Distribution | Tensor | float) -> Tensor:
    if isinstance(part, Distribution):
        return draw(part, part.batch_shape)
    return torch.as_tensor(part).clone()  # A method may write to it.


def _kind(part: Distribution | Tensor | None) -> object:
    if isinstance(part, Distribution):
        return type(part), [*part.batch_shape], [*part.event_shape], *map(_kind, iter_tensors(part))
    return None if part is None else (tuple(part.shape), part.dtype, part.device)
