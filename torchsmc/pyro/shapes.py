"""The shapes of a `ParticleHMM`, which a program asks for in each of its calls."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..binding.probing import probe
from ..binding.probing.trial import Trial, attempt
from ..compiler.cache import Recent
from ..data.layout import Layout
from ..data.series import Data
from ..laws.draws import draw
from ..model import StateSpaceModel
from ..tensors.context import settings
from ..tensors.streams import undisturbed
from ..tensors.tree import leaves, tensors_in, tree_map

_KNOWN: Recent[Layout] = Recent()
_GIVEN: ContextVar[Iterator[Layout] | None] = ContextVar("given", default=None)
_FOUND: ContextVar[list[Layout] | None] = ContextVar("found", default=None)


def shapes_of(model: StateSpaceModel, data: Data) -> Layout:
    """A layout with only the dtype, the device, the batch shape and that of an observation.

    Probing takes longer than a compiled filter does. So a model whose three methods give what
    they gave in an earlier call, but for the numbers, is not probed again.
    """
    if (given := _GIVEN.get()) is not None:
        return next(given)
    sketch = attempt(lambda: _sketch(model, data))
    is_sketched = not isinstance(sketch, Exception)
    layout = _KNOWN.get(sketch) if is_sketched else None
    if layout is None:
        probed = probe(model, data, validate=False)
        layout = Layout(probed.dtype, probed.device, probed.batch, None, probed.observation_shape)
        if is_sketched:
            _KNOWN.put(sketch, layout)
    if (found := _FOUND.get()) is not None:
        found.append(layout)
    return layout


@contextmanager
def noting_shapes() -> Iterator[list[Layout]]:
    """Gather what `shapes_of` returns in a block."""
    found: list[Layout] = []
    token = _FOUND.set(found)
    try:
        yield found
    finally:
        _FOUND.reset(token)


@contextmanager
def with_shapes(layouts: Iterable[Layout]) -> Iterator[None]:
    """Let `shapes_of` return these in turn, and call no model, in a block that is being traced."""
    token = _GIVEN.set(iter(layouts))
    try:
        yield
    finally:
        _GIVEN.reset(token)


def is_being_traced() -> bool:
    """Whether this is inside `with_shapes`."""
    return _GIVEN.get() is not None


def _sketch(model: StateSpaceModel, data: Data) -> Hashable:
    """What one call of each method returns, without its numbers. A simulator may refuse this."""
    device = data.devices[0] if data.devices else torch.get_default_device()
    trial = Trial(model, data, (), Layout(data.dtype, device), validate=False)
    methods = ("likelihood", "transition") if data.length > 1 else ("likelihood",)
    with settings(data.dtype, device), torch.no_grad():
        start = trial.call("initial", None)
        places = {x.device for x in tensors_in(start)} - {torch.device("cpu")}
        with undisturbed(next(iter(places), device)):
            x = tree_map(_one_draw, start)
            laws = [start, *(trial.call(name, tree_map(torch.clone, x)) for name in methods)]
    code = tuple(getattr(getattr(model, name), "__code__", None) for name in methods)
    held = (*leaves(data.inputs), *vars(model).values(), *model.buffers(), *model.parameters())
    kinds = tuple(_kind(x) for x in held if isinstance(x, Tensor))
    return code, data.dtype, device, kinds, repr([tree_map(_kind, law) for law in laws])


def _one_draw(part: Distribution | Tensor) -> Tensor:
    return part if isinstance(part, Tensor) else draw(part, part.batch_shape)


def _kind(part: Distribution | Tensor) -> Hashable:
    if isinstance(part, Tensor):
        return part.shape, part.dtype, part.device
    return type(part).__name__, part.batch_shape, part.event_shape, *map(_kind, tensors_in(part))
