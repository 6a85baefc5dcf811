"""A model or a `ParticleHMM` that was built once, outside the program that uses it.

The Pyro statements made in building it are then in no trace. Those of parameters can be made again
when it is used. A draw from a prior cannot, since the trace is closed by then, so it is told.
"""

import inspect
import weakref
from collections.abc import Iterator
from itertools import islice
from types import FrameType

from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK, Message
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ..tensors.checks import warn
from .freeze_module import held_tensors

_NEAREST_CALLERS = 4
_SPENT = WeakIdKeyDictionary()
"""For each computed tensor of a model under inference, whether a gradient has gone through it."""


class Statements(Messenger):
    """Notes the names of the Pyro statements of a block, and lets them pass."""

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
    """The names of the modules whose functions are running."""
    return {frame.f_globals.get("__name__", "") for frame in frames()}


def may_be_in_a_program() -> bool:
    """Whether one of the nearest callers is a function that samples.

    A program that is called to simulate has no handler about it, so nothing else shows it.
    """
    theirs = (f for f in frames() if not f.f_globals.get("__name__", "").startswith("torchsmc."))
    codes = (frame.f_code for frame in islice(theirs, _NEAREST_CALLERS))
    return any(code.co_name != "<module>" and "sample" in code.co_names for code in codes)


def svi_saw_no_parameter() -> bool:
    """Whether a step of SVI is under way whose model and guide made no parameter statement."""
    is_trial = any(frame.f_code.co_name == "_guess_max_plate_nesting" for frame in frames())
    if is_trial or len(_PYRO_STACK) != 1:  # A trial run, or another handler, hides the statements.
        return False
    capture = _PYRO_STACK[0]
    return isinstance(capture, TraceMessenger) and capture.param_only and not capture.trace.nodes


def warn_of_unseen_parameters() -> None:
    """Say that such a step takes no gradient, though the model has one."""
    warn(
        "the model of this ParticleHMM has parameters, but the Pyro program reads none, so SVI "
        "learns nothing. Build the model and the ParticleHMM inside the program, from pyro.param "
        "or pyro.module."
    )


def warn_of_draws(names: tuple[str, ...]) -> None:
    """Say that these sites were drawn once, for good."""
    warn(
        f"this ParticleHMM was built outside a Pyro program, so it keeps one draw of "
        f"{', '.join(map(repr, names))} from the prior, which no inference will see or change. "
        "Build the ParticleHMM inside the program; the model and the filter may stay outside."
    )


def warn_of_spent_tensors(model: nn.Module) -> None:
    """Warn of a function of parameters that is used again after its gradient was taken."""
    for module in model.modules():
        for name, value in held_tensors(module).items():
            if value.grad_fn is None:
                continue
            if value not in _SPENT:
                _watch(value)
            elif _SPENT[value]:
                warn(
                    f"{type(module).__name__}.{name} was computed from parameters once, outside "
                    "the Pyro program, so it does not follow them and they are not learnt. Build "
                    "the model inside the program, or use PyroParam."
                )


def _watch(value: Tensor) -> None:
    reference = weakref.ref(value)

    def spend(_: Tensor) -> None:
        if (alive := reference()) is not None:
            _SPENT[alive] = True

    _SPENT[value] = False
    value.register_hook(spend)


def frames() -> Iterator[FrameType]:
    """Those of the functions that are running, from the innermost out."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back
