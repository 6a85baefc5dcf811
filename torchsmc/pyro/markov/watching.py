"""Watches one run of a program, and hands each of its `pyro.markov` loops to a `Recording`."""

import dis
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

import torch
from pyro.params import user_param_name
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.markov_messenger import MarkovMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.util import site_is_subsample
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from ...compiler.trace.symbolic_numbers import TracedNumber
from ...compiler.trace.tracer import patch_math, unrecorded
from ...tensors.context import set_validation
from ...tensors.global_lock import override_global
from ...tensors.pyro_compat import enumerated_dim, find_caller, handler_stack, is_deterministic
from ...tensors.pytree import find_instances, iter_tensors
from .errors import refusal
from .nodes import has_digits, without_digits
from .recording import Recording
from .statements import record_site
from .templates import fill, split

_READ_NO_VALUES = frozenset(
    {
        *("dim", "size", "numel", "nelement", "ndimension", "stride", "__len__", "__hash__"),
        *("is_floating_point", "is_complex", "is_contiguous", "is_inference", "result_type"),
        *("__repr__", "__format__", "__set__", "requires_grad_", "_set_grad_enabled"),
    }
)
_ITERATE = MarkovMessenger.__iter__

RunLoop = Callable[["Watcher", Recording], Iterator[object]]
"""Yields the items of the passes that are to be recorded, and then makes the loop's site."""


class Watcher(Messenger):
    """The Pyro handler around one run of a program.

    It keeps the sites of a loop from the handlers outside. Elsewhere it only notes which tensors
    are learnt, and which come from a loop, where they had arbitrary values.

    Args:
        run_loop: Runs each loop.
        first_sites: The sites that are written before a loop as its first pass, such as `x_0`, by
            `without_digits`. Each has the names of the program's plates around that loop.

    Attributes:
        loops: The recordings so far.
        scale: The scale from subsampling in the program's plates around the latest loop.
        values: The value of each statement outside the loops, by name.
        continuous: The names of the parameters and the continuous latent sites among those.
        enumerated: The message of each latent site that Pyro enumerates in parallel, by name.
        streams: The state of the generator at the start, under None, and after each statement.
    """

    ignores_site_names = True

    def __init__(self, run_loop: RunLoop, first_sites: Mapping[str, set[str]]) -> None:
        super().__init__()
        self.loops: list[Recording] = []
        self.scale = 1.0
        self.values: dict[str, Any] = {}
        self.continuous: set[str] = set()
        self.enumerated: dict[str, Any] = {}
        self.streams: dict[str | None, Tensor] = {}
        self._run_loop = run_loop
        self._first_sites = first_sites
        self._calls = _Calls(self._on_call)
        self._loop: Recording | None = None
        self._settings = ExitStack()  # Those that hold during a loop.
        self._learnt: dict[int, Tensor] = {}
        self._from_loops: dict[int, Tensor] = {}
        self._has_read_a_loop = False
        self._open_statements = 0

    def run(self, program: Callable[[], object]) -> None:
        """Run the program."""
        self.streams[None] = _stream()

        def iterate(markov: MarkovMessenger) -> Iterator[Any]:
            frame = sys._getframe(1)
            is_wrapped = dis.opname[frame.f_code.co_code[frame.f_lasti]] != "GET_ITER"
            return self._iterate(markov, frame, is_wrapped)

        with override_global(_get_iterate, _set_iterate, iterate):
            with self, self._calls, self._settings:
                program()
            if self._loop is not None:
                raise refusal(
                    f"the loop in {self._loop.file} is skipped or left early, as by `break`"
                )

    def end_loop(self, loop: Recording) -> None:
        """Stop recording."""
        loop.has_ended, self._loop = True, None
        self._settings.close()

    def require_no_outer_values(self, loop: Recording) -> None:
        """Raise if a handler outside the program, such as `condition`, names a site of a loop."""
        outside = handler_stack()[: handler_stack().index(self)]
        handlers: list[Any] = [
            x for x in outside if isinstance(x, ConditionMessenger | DoMessenger)
        ]
        for name in (name for x in handlers for name in x.data if has_digits(name)):
            sites = (without_digits(x.name) for one in loop.passes for x in one.statements)
            if name not in self.values and without_digits(name) in sites:
                raise refusal(
                    f"the site {name!r} is given a value from outside, where the loop's sites are "
                    "hidden. Apply poutine.condition or poutine.do first, and then marginalize"
                )

    def hide(self, loop: Recording, everything: bool) -> None:
        """Note that no later site may use what a loop drew, or `everything` that it made."""
        for key, (x, node) in loop.nodes.items():
            if node.is_random or (everything and node.step is not None):
                self._from_loops[key] = x
            elif node.is_learnt:
                self._learnt[key] = x

    @contextmanager
    def unwatched(self) -> Iterator[None]:
        """Enter a block whose sites meet, of the program's own handlers, only the plates."""
        with only_plates(handler_stack().index(self)), self._calls.suspended():
            yield

    def own_plates(self) -> set[str]:
        """Return the names of the program's plates that are open."""
        handlers = handler_stack()[handler_stack().index(self) :]
        return {x.name for x in handlers if isinstance(x, IndepMessenger)}

    def is_scaled_by_hand(self) -> bool:
        """Return whether a `poutine.scale` of the program's is open, with a scale other than 1."""
        handlers = handler_stack()[handler_stack().index(self) :]
        scales = (x.scale for x in handlers if isinstance(x, ScaleMessenger))
        return any(bool((torch.as_tensor(x) != 1).any()) for x in scales)

    def _open(self, frame: FrameType, plates: set[str]) -> Recording:
        """Return the recording of the loop that begins here, inside these plates of the program."""
        inner = self.own_plates() - plates
        around: list[Any] = [
            x for x in handler_stack() if isinstance(x, IndepMessenger) and x.name not in inner
        ]
        sizes = {x: getattr(x, "subsample_size", x.size) for x in around}
        by_dim = {x.dim: size for x, size in sizes.items() if x.dim is not None}
        by_dim |= self._enumerated_sizes({x.name for x in around})
        batch = Size(max(by_dim.get(dim, 1), 1) for dim in range(min(by_dim, default=0), 0))
        scale = math.prod(x.size / size for x, size in sizes.items() if x.name in plates)
        if self._loop is None:
            self._require_no_read("a second loop")
            self._loop, self.scale = Recording(frame, batch, self._is_learnt), scale
            self.loops.append(self._loop)
        elif (batch, scale) != (self._loop.batch, self.scale):
            raise refusal("the loop is in other plates than the first step, which comes before it")
        return self._loop

    def _enumerated_sizes(self, plates: set[str]) -> dict[int, int]:
        """Return the size of each enumerated dimension. Each of its values has its own filter."""
        sizes = {}
        for name, msg in self.enumerated.items():
            if any(x.name not in plates for x in msg["cond_indep_stack"] if x.vectorized):
                raise refusal(
                    f"the site {name!r} is enumerated in a plate that is not around the loop. Put "
                    "the loop in that plate, or the site after the loop"
                )
            dim = enumerated_dim(msg)
            sizes[dim] = msg["value"].shape[dim - len(msg["fn"].event_shape)]
        return sizes

    def _iterate(self, markov: Any, frame: FrameType, is_wrapped: bool) -> Iterator[object]:
        is_inner = self._loop is not None and self._loop.has_started  # It is part of the step.
        if is_inner or self not in handler_stack():
            yield from _ITERATE(markov)
            return
        items = markov._iterable
        items = items if isinstance(items, range | Tensor) else [*items]
        with self._calls.suspended():
            loop = self._open(frame, self.own_plates())
            loop.start(frame, items, is_wrapped)
            steps = self._run_loop(self, loop)
            self._settings.enter_context(set_validation(False))
            self._settings.enter_context(patch_math())
        while True:
            with self._calls.suspended():
                item = next(steps, steps)
            if item is steps:
                return
            yield item

    def _is_learnt(self, x: Tensor) -> bool:
        if id(x) in self._from_loops:
            assert self._loop is not None
            raise refusal(f"{self._loop.where()} uses a value from an earlier loop")
        return x.requires_grad or id(x) in self._learnt

    def _on_call(self, function: Callable[..., Any], args: Any, kwargs: Any) -> object:
        name = getattr(function, "__name__", "")
        if name == "__get__" and not isinstance(attribute := function(*args), Tensor):
            return attribute
        if self._open_statements or name in _READ_NO_VALUES:
            return function(*args, **kwargs)
        if self._loop is not None:
            if name == "_is_all_true":  # The check of `validate_args=True`.
                return self._loop.call(torch.tensor, "tensor", (True,), {})
            return self._loop.call(function, name, args, kwargs)
        fields: list[Any] = []
        template = split((args, kwargs), fields)
        has_numbers = self.loops and any(type(x) is TracedNumber for x in fields)
        if has_numbers:
            args, kwargs = fill(template, (getattr(x, "value", x) for x in fields))
        result = function(*args, **kwargs)
        made = args[:1] if name == "__setitem__" else find_instances(result)
        if has_numbers or any(id(x) in self._from_loops for x in fields):
            self._from_loops.update({id(x): x for x in made})
            self._has_read_a_loop |= not made
        elif any(id(x) in self._learnt or getattr(x, "requires_grad", False) for x in fields):
            self._learnt.update({id(x): x for x in made})
        return result

    def _process_message(self, msg: Any) -> None:
        if msg["type"] not in ("sample", "param"):
            return
        if msg["type"] == "sample" and self._is_in_a_pass(msg, find_caller(sys._getframe(1))[0]):
            msg["stop"] = True
            if not site_is_subsample(msg):
                assert self._loop is not None
                record_site(self._loop, msg, self._own_scale(msg), self._calls.suspended)
            return
        if msg["type"] == "sample" and self.loops:
            self._check_later_site(msg)
        self._open_statements += 1
        msg["has_own_data"] = msg["is_observed"]  # A sampler may yet condition the site.

    def _is_in_a_pass(self, msg: Any, caller: FrameType) -> bool:
        """Return whether a site belongs to a loop. The first site of a first pass opens one."""
        loop = self._loop
        if loop and loop.has_started and caller.f_globals.get("__name__") != "pyro.nn.module":
            return True
        name = msg["name"]
        plates = self._first_sites.get(without_digits(name)) if has_digits(name) else None
        if loop is not None:
            nodes = (loop.nodes.get(id(x)) for x in _tensors_of(msg))
            return plates is not None or any(found and found[1].is_random for found in nodes)
        if plates is None or msg["value"] is not None or not plates <= self.own_plates():
            return False
        if any(id(x) in self._from_loops for x in _tensors_of(msg)):
            return False
        self._open(caller, plates).begin_pass()
        return True

    def _postprocess_message(self, msg: Any) -> None:
        if (has_own_data := msg.pop("has_own_data", None)) is None:
            return  # It is a site of a loop.
        self._open_statements -= 1
        value = self.values[msg["name"]] = msg["value"]
        with self._calls.suspended():
            self.streams[msg["name"]] = _stream()
        if isinstance(value, Tensor) and not has_own_data and not site_is_subsample(msg):
            self._learnt[id(value)] = value
            if msg["type"] == "sample" and enumerated_dim(msg):
                self.enumerated[msg["name"]] = msg
            elif _is_continuous(msg):
                self.continuous.add(msg["name"])
            if self._loop is not None:
                self._loop.add_leaf(value, True, (msg["type"], msg["name"]))

    def _check_later_site(self, msg: Any) -> None:
        """Raise if a site outside the loops depends on one. Hide it if it only reports a value."""
        if not any(id(x) in self._from_loops for x in _tensors_of(msg)):
            self._require_no_read(f"the site {msg['name']!r}")
        elif is_deterministic(msg):
            msg["stop"] = True
        else:
            raise refusal(
                f"the site {msg['name']!r} comes after the loop, and uses a value from it. Move it "
                "into the loop, under `if t == last`"
            )

    def _require_no_read(self, what: str) -> None:
        if self._has_read_a_loop or any(loop.is_read_later for loop in self.loops):
            raise refusal(f"{what} comes after Python has read a value from the loop")

    def _own_scale(self, msg: Any) -> Tensor | None:
        """Return the scale of a site without that of the plates around the loop, or None for 1."""
        scale = msg["scale"] / self.scale
        if type(scale) is float and math.isclose(scale, 1):
            return None
        plates = msg["cond_indep_stack"]
        subsampled = math.prod((x.full_size or x.size) / x.size for x in plates)
        if not is_deterministic(msg) and not math.isclose(subsampled, self.scale):
            # The integral of a scaled subsample's density is on average too large, even in logs.
            raise refusal(
                f"the site {msg['name']!r} is in a plate that subsamples inside the loop. Put that "
                "plate around the loop, or leave out its subsample"
            )
        return torch.as_tensor(scale)


class _Calls(TorchFunctionMode):
    """Sends each call of a PyTorch function to `on_call`."""

    def __init__(self, on_call: Callable[[Any, Any, Any], object]) -> None:
        super().__init__()
        self._on_call = on_call
        self._is_suspended = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._on_call(func, args, kwargs or {})

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Enter a block in which the calls are not seen."""
        if self._is_suspended:
            yield
            return
        self.__exit__(None, None, None)
        self._is_suspended = True
        try:
            yield
        finally:
            self._is_suspended = False
            self.__enter__()


@contextmanager
def only_plates(start: int) -> Iterator[None]:
    """Remove from Pyro's stack, for a block, the handlers from `start` on that are not plates."""
    saved = handler_stack()[start:]
    handler_stack()[start:] = [x for x in saved if isinstance(x, IndepMessenger)]
    try:
        yield
    finally:
        handler_stack()[start:] = saved


def _is_continuous(msg: Any) -> bool:
    """Return whether a statement is a parameter, or a site without a discrete support."""
    if msg["type"] == "param":
        return bool(user_param_name(msg["name"]) == msg["name"])  # A module keeps its own tensors.
    try:
        return not msg["fn"].support.is_discrete
    except (AttributeError, NotImplementedError):  # It declares no support.
        return False


def _tensors_of(msg: Any) -> Iterator[Tensor]:
    return iter_tensors([msg["fn"], msg["value"], msg["mask"], msg["scale"]])


def _get_iterate() -> Any:
    return MarkovMessenger.__iter__


def _set_iterate(function: Any) -> None:
    MarkovMessenger.__iter__ = function  # type: ignore[method-assign]


def _stream() -> Tensor:
    return unrecorded(torch.get_rng_state)  # type: ignore[return-value]
