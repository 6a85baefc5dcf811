"""Tracks which sites each tensor in a method depends on."""

from collections.abc import Callable, Mapping, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...data.site_spec import RAW_DRAW
from ...distributions.score_function import is_scored_by_caller
from ...tensors.pytree import iter_tensors
from .captured_tensors import is_draw

_CASTS = frozenset(
    {"long", "int", "float", "double", "bool", "to", "type", "type_as", "clone", "contiguous"}
)
_HOST_READS = frozenset({"item", "tolist", "numpy", "__array__", "__float__", "__int__"})
_IN_PLACE = frozenset({"__iadd__", "__isub__", "__imul__", "__itruediv__", "__setitem__"})


class DependencyTracker(TorchFunctionMode):
    """Propagates site names from the arguments of each PyTorch call to its results.

    It is conservative: once a value leaves PyTorch or is written in place, every tensor is taken to
    depend on that value's sites.

    Attributes:
        has_drawn: Whether a random draw was made outside a site.
    """

    def __init__(self) -> None:
        super().__init__()
        self.has_drawn = False
        self._names: dict[int, tuple[Tensor, frozenset[str]]] = {}
        self._originals: dict[int, Tensor] = {}
        self._untracked: frozenset[str] = frozenset()

    def mark(self, tree: object, names: frozenset[str]) -> None:
        """Declare that the tensors in `tree` depend on `names`."""
        for tensor in iter_tensors(tree):
            self._names[id(tensor)] = tensor, names
            self._originals.pop(id(tensor), None)

    def parents(self, tree: object) -> frozenset[str]:
        """Return all the names that the tensors in `tree` depend on."""
        known = (self._names[id(x)][1] for x in iter_tensors(tree) if id(x) in self._names)
        return self._untracked.union(*known)

    def original(self, tensor: Tensor) -> Tensor:
        """Return the tensor of which `tensor` is a copy or a cast, or else `tensor` itself."""
        return self._originals.get(id(tensor), tensor)

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        names = self.parents((args, kwargs))
        if is_draw(name, kwargs) and not is_scored_by_caller():
            self.has_drawn = True
            names |= {RAW_DRAW}
        first = args[0] if args and isinstance(args[0], Tensor) else None
        is_in_place = (name.endswith("_") and not name.endswith("__")) or name in _IN_PLACE
        if name in _HOST_READS or (
            is_in_place and not is_scored_by_caller() and not is_draw(name, kwargs)
        ):
            self._untracked |= names
        for tensor in iter_tensors(result):
            if tensor is first and not is_in_place:
                continue
            # An argument that comes back as it is, as from `broadcast_tensors`, has not changed.
            if is_in_place or id(tensor) not in self._names:
                self.mark(tensor, names)
            if name in _CASTS and first is not None:
                self._originals[id(tensor)] = self.original(first)
        return result
