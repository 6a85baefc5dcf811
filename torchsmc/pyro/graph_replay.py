"""Records a function of one tensor once, so that later calls run none of its Python."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from ..compiler.errors import Unsupported
from ..compiler.nests import flatten, map_nest
from ..compiler.torch_compat import storage_of
from ..compiler.trace.liveness import is_random, live_calls, tensors_read
from ..compiler.trace.recorder import Call
from ..compiler.trace.validate import trace_and_validate

T = TypeVar("T")


class _Slot(NamedTuple):
    """Stands for a tensor that depends on the argument."""

    place: int


class _Line(NamedTuple):
    operation: Callable[..., object]
    args: tuple[object, ...]
    kwargs: dict[str, object]
    is_flat: bool  # Whether every slot is one of `args`.


class Tape(Generic[T]):
    """The operations of `function` that depend on its argument. The others keep their results.

    Raises:
        Unsupported: If the function draws, or does what a trace cannot follow.
    """

    def __init__(self, function: Callable[[Tensor], T], example: Tensor) -> None:
        trace = trace_and_validate(function, (example,)).keyed.trace
        if any(map(is_random, trace.calls)):
            raise Unsupported("it draws random numbers outside pyro.sample")
        # A factorisation that fails raises in a call of its own, which has no result.
        verdicts = [call.args[0] for call in trace.calls if _is_check(call)]
        wanted = flatten((trace.result, verdicts))
        places = live_calls(trace.calls, trace.inputs, wanted, fuse_fills=False)
        calls = [trace.calls[place] for place in places]
        calls += [call for call in trace.calls if _is_check(call)]
        made = [*trace.inputs, *flatten([call.result for call in calls])]
        slots = {id(x): _Slot(place) for place, x in reversed([*enumerate(made)])}
        varying = set(map(storage_of, made))
        used = flatten(([tensors_read(call) for call in calls], wanted))
        if any(id(x) not in slots and storage_of(x) in varying for x in used):
            raise Unsupported("it takes a view of a tensor in a way that cannot be followed")

        def refer(x: Tensor) -> Tensor | _Slot:
            return slots.get(id(x), x)

        self._lines = [_line(call, refer) for call in calls]
        self._result = map_nest(refer, trace.result)

    def __call__(self, argument: Tensor) -> T:
        """What the function would return."""
        values = [argument]

        def fetch(slot: _Slot) -> Tensor:
            return values[slot.place]

        for operation, args, kwargs, is_flat in self._lines:
            if is_flat:
                given = [values[x.place] if type(x) is _Slot else x for x in args]
            else:
                given, kwargs = map_nest(fetch, (args, kwargs), _Slot)
            result = operation(*given, **kwargs)
            values += [result] if type(result) is Tensor else flatten(result)
        return map_nest(fetch, self._result, _Slot)

    def is_fixed(self, part: Callable[[T], object]) -> bool:
        """Whether this part of the result is the same for every argument."""
        return not flatten(part(self._result), _Slot)


def _line(call: Call, refer: Callable[[Tensor], object]) -> _Line:
    args, kwargs = map_nest(refer, (call.args, call.kwargs))
    outermost = sum(type(x) is _Slot for x in args)
    return _Line(call.target, args, kwargs, outermost == len(flatten((args, kwargs), _Slot)))


def _is_check(call: Call) -> bool:
    return "linalg_check_errors" in str(call.target)
