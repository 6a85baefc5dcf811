"""Finds which sites each tensor in a method depends on, from the calls recorded so far."""

from torch import Tensor

from ...data.site_spec import RAW_DRAW
from ...distributions.recording import CallRecorder, RecordedCall
from ...tensors.pytree import iter_tensors

_CASTS = frozenset(
    {"long", "int", "float", "double", "bool", "to", "type", "type_as", "clone", "contiguous"}
)
_HOST_READS = frozenset({"item", "tolist", "numpy", "__array__", "__float__", "__int__"})
_IN_PLACE = frozenset({"__iadd__", "__isub__", "__imul__", "__itruediv__", "__setitem__"})


class DependencyTracker:
    """Propagates site names from the arguments of each call of `recorder` to its results.

    It is conservative: once a value leaves PyTorch or is written in place, every tensor is taken to
    depend on that value's sites. It is asked at each site, and goes on from where it stopped.
    """

    def __init__(self) -> None:
        self.recorder = CallRecorder()
        self._num_followed = 0
        self._names: dict[int, tuple[Tensor, frozenset[str]]] = {}
        self._originals: dict[int, Tensor] = {}
        self._untracked: frozenset[str] = frozenset()

    @property
    def has_drawn(self) -> bool:
        """Whether a random draw was made outside a site."""
        return any(call.is_own_draw for call in self.recorder.calls)

    def mark(self, tree: object, names: frozenset[str]) -> None:
        """Declare that the tensors in `tree` depend on `names`."""
        self._catch_up()
        for tensor in iter_tensors(tree):
            self._mark(tensor, names)

    def parents(self, tree: object) -> frozenset[str]:
        """Return all the names that the tensors in `tree` depend on."""
        self._catch_up()
        return self._parents(list(iter_tensors(tree)))

    def original(self, tensor: Tensor) -> Tensor:
        """Return the tensor of which `tensor` is a copy or a cast, or else `tensor` itself."""
        self._catch_up()
        return self._originals.get(id(tensor), tensor)

    def _mark(self, tensor: Tensor, names: frozenset[str]) -> None:
        self._names[id(tensor)] = tensor, names
        self._originals.pop(id(tensor), None)

    def _parents(self, tensors: list[Tensor]) -> frozenset[str]:
        known = (self._names[id(x)][1] for x in tensors if id(x) in self._names)
        return self._untracked.union(*known)

    def _catch_up(self) -> None:
        for call in self.recorder.calls[self._num_followed :]:
            self._follow(call)
        self._num_followed = len(self.recorder.calls)

    def _follow(self, call: RecordedCall) -> None:
        name, names = call.name, self._parents(call.inputs)
        if call.is_own_draw:
            names |= {RAW_DRAW}
        first = call.args[0] if call.args and isinstance(call.args[0], Tensor) else None
        is_in_place = (name.endswith("_") and not name.endswith("__")) or name in _IN_PLACE
        if name in _HOST_READS or (is_in_place and not call.is_for_site and not call.is_draw):
            self._untracked |= names
        for tensor in call.outputs:
            # An argument that comes back as it is, as from `broadcast_tensors`, has not changed.
            if is_in_place or (tensor is not first and id(tensor) not in self._names):
                self._mark(tensor, names)
            if name in _CASTS and first is not None and tensor is not first:
                self._originals[id(tensor)] = self._originals.get(id(first), first)
