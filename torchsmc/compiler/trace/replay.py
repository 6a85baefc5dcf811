"""Records a function of one tensor once, and replays its operations without its Python code."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from ...tensors.pytree import find_instances, map_instances
from ..errors import Unsupported
from ..torch_compat import storage_of
from .liveness import is_random, live_calls, tensors_read
from .recorder import Call
from .validate import trace_and_validate

T = TypeVar("T")


class _ValueRef(NamedTuple):
    """The index, among the values of a replay, of a tensor that depends on the argument."""

    position: int


class _RecordedCall(NamedTuple):
    operation: Callable[..., object]
    args: tuple[object, ...]
    kwargs: dict[str, object]
    is_flat: bool  # Whether every `_ValueRef` is directly an element of `args`.


class RecordedFunction(Generic[T]):
    """The operations of `function` that depend on its argument. Other results are constants.

    Raises:
        Unsupported: If the function draws, or does what a trace cannot follow.
    """

    def __init__(self, function: Callable[[Tensor], T], example: Tensor) -> None:
        trace = trace_and_validate(function, (example,)).trace
        if any(map(is_random, trace.calls)):
            raise Unsupported("it draws random numbers outside pyro.sample")
        # A failed factorisation raises in a separate call that has no result. Keep those calls.
        status_codes = [call.args[0] for call in trace.calls if _is_linalg_check(call)]
        wanted = find_instances((trace.result, status_codes))
        live = live_calls(trace.calls, trace.inputs, wanted, fuse_fills=False)
        calls = [trace.calls[index] for index in live]
        calls += [call for call in trace.calls if _is_linalg_check(call)]
        computed = [*trace.inputs, *find_instances([call.result for call in calls])]
        refs = {id(x): _ValueRef(index) for index, x in reversed([*enumerate(computed)])}
        varying = set(map(storage_of, computed))
        used = find_instances(([tensors_read(call) for call in calls], wanted))
        if any(id(x) not in refs and storage_of(x) in varying for x in used):
            raise Unsupported("it takes a view of a tensor in a way that cannot be followed")

        def refer(x: Tensor) -> Tensor | _ValueRef:
            return refs.get(id(x), x)

        self._calls = [_record_call(call, refer) for call in calls]
        self._result = map_instances(refer, trace.result)

    def __call__(self, argument: Tensor) -> T:
        """Replay the operations on `argument`, and return what the function would."""
        values = [argument]

        def fetch(ref: _ValueRef) -> Tensor:
            return values[ref.position]

        for operation, args, kwargs, is_flat in self._calls:
            if is_flat:
                given = [values[x.position] if type(x) is _ValueRef else x for x in args]
            else:
                given, kwargs = map_instances(fetch, (args, kwargs), _ValueRef)
            result = operation(*given, **kwargs)
            values += [result] if type(result) is Tensor else find_instances(result)
        return map_instances(fetch, self._result, _ValueRef)

    def is_fixed(self, part: Callable[[T], object]) -> bool:
        """Return whether `part(result)` is the same for every argument."""
        return not find_instances(part(self._result), _ValueRef)


def _record_call(call: Call, refer: Callable[[Tensor], object]) -> _RecordedCall:
    args, kwargs = map_instances(refer, (call.args, call.kwargs))
    outermost = sum(type(x) is _ValueRef for x in args)
    return _RecordedCall(
        call.target, args, kwargs, outermost == len(find_instances((args, kwargs), _ValueRef))
    )


def _is_linalg_check(call: Call) -> bool:
    return "linalg_check_errors" in str(call.target)
