"""Support and warnings for a model or `ParticleHMM` built outside the program that uses it.

The Pyro statements made while building it are then in no trace. Parameter statements can be
repeated when it is used. A draw from a prior cannot, since the trace is closed by then, so that
gives a warning.
"""

import inspect
import weakref
from collections.abc import Iterator
from itertools import islice
from types import FrameType

from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ..tensors.pyro_compat import handler_stack, is_guessing_plate_nesting
from ..tensors.warn import warn
from .freeze_module import tensor_attributes

_NEAREST_CALLERS = 4
_GRADIENT_TAKEN = WeakIdKeyDictionary()
"""For each non-leaf tensor of a model under SVI, whether a backward pass has gone through it."""


class StatementRecorder(Messenger):
    """Records the names of the sample and parameter statements in a block, and changes nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.samples: dict[str, None] = {}
        self.params: dict[str, None] = {}

    def _process_message(self, msg: Message) -> None:
        if msg["type"] == "param":
            self.params[str(msg["name"])] = None
        elif msg["type"] == "sample" and not site_is_subsample(msg):
            self.samples[str(msg["name"])] = None


def calling_modules() -> set[str]:
    """Return the names of the modules that have a function on the call stack."""
    return {frame.f_globals.get("__name__", "") for frame in frames()}


def may_be_in_a_program() -> bool:
    """Return whether one of the nearest callers is a function that calls `sample`.

    A program that is called directly, to simulate, runs under no handler, so nothing else reveals
    it.
    """
    user_frames = (
        f for f in frames() if not f.f_globals.get("__name__", "").startswith("torchsmc.")
    )
    codes = (frame.f_code for frame in islice(user_frames, _NEAREST_CALLERS))
    return any(code.co_name != "<module>" and "sample" in code.co_names for code in codes)


def svi_saw_no_parameter() -> bool:
    """Return whether an SVI step is running whose model and guide have read no parameter."""
    is_guessing_nesting = any(map(is_guessing_plate_nesting, frames()))
    # Pyro's run to guess the plate nesting hides the statements, as does any other handler.
    if is_guessing_nesting or len(handler_stack()) != 1:
        return False
    capture = handler_stack()[0]
    return isinstance(capture, TraceMessenger) and capture.param_only and not capture.trace.nodes


def warn_of_unseen_parameters() -> None:
    """Warn that the model has parameters that SVI does not see."""
    warn(
        "the model of this ParticleHMM has parameters, but the Pyro program reads none, so SVI "
        "learns nothing. Build the model and the ParticleHMM inside the program, from pyro.param "
        "or pyro.module."
    )


def warn_of_fixed_draws(names: tuple[str, ...]) -> None:
    """Warn that these sites were drawn once, and that inference will not change them."""
    warn(
        f"this ParticleHMM was built outside a Pyro program, so it keeps one draw of "
        f"{', '.join(map(repr, names))} from the prior, which no inference will see or change. "
        "Build the ParticleHMM inside the program; the model and the filter may stay outside."
    )


def warn_of_stale_tensors(model: nn.Module) -> None:
    """Warn if a tensor computed from parameters is used again after its gradient was taken."""
    for module in model.modules():
        for name, value in tensor_attributes(module).items():
            if value.grad_fn is None:
                continue
            if value not in _GRADIENT_TAKEN:
                _track_gradient(value)
            elif _GRADIENT_TAKEN[value]:
                warn(
                    f"{type(module).__name__}.{name} was computed from parameters once, outside "
                    "the Pyro program, so it does not follow them and they are not learnt. Build "
                    "the model inside the program, or use PyroParam."
                )


def _track_gradient(value: Tensor) -> None:
    """Record in `_GRADIENT_TAKEN` when a backward pass goes through `value`."""
    reference = weakref.ref(value)

    def mark_taken(_: Tensor) -> None:
        if (tensor := reference()) is not None:
            _GRADIENT_TAKEN[tensor] = True

    _GRADIENT_TAKEN[value] = False
    value.register_hook(mark_taken)


def frames() -> Iterator[FrameType]:
    """Yield the frames of the call stack, from the innermost outwards."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back
