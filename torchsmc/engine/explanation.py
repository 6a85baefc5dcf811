"""The decisions that `explain` reports, and their text."""

import textwrap
from collections.abc import Iterable
from typing import NamedTuple

from ..backends.access import has_mover, kernel_of
from ..compiler.errors import LeftToInductor, Unsupported
from ..data.signature import ModelSignature
from ..model.properties import Property, properties_of
from ..tensors.context import is_cuda, is_host
from ..tensors.pytree import tree_map
from .run import Run
from .select import BackendChoice

_WIDTH = 100


class Decision(NamedTuple):
    """Something that the library decided.

    Attributes:
        subject: What was decided, such as "back end".
        choice: The outcome.
        reason: Why.
        override: The argument that changes it. Empty if there is none.
    """

    subject: str
    choice: str
    reason: str
    override: str = ""


def format_decisions(decisions: Iterable[Decision]) -> str:
    """Return a paragraph for each decision."""
    lines = []
    for subject, choice, reason, override in decisions:
        lines.append(f"{subject}: {choice}")
        for label, text in (("why", reason), ("override", override)):
            if text:
                lines += textwrap.wrap(
                    f"{label}: {text}", _WIDTH, initial_indent="  ", subsequent_indent="    "
                )
    return "\n".join(lines)


def backend_decision(run: Run, choice: BackendChoice, refusal: Unsupported | None) -> Decision:
    """Return which back end was chosen. `refusal` is as for `HeldPrograms`."""
    compile, device = run.config.compile, run.signature.device
    if not compile:
        name, reason = "eager", "the filter has compile=False"
    elif choice.fallback_reason is not None:
        name = "Inductor" if isinstance(choice.fallback_reason, LeftToInductor) else "eager"
        reason = str(choice.fallback_reason)
    elif (kernel := kernel_of(choice.backend)) is not None:
        place = "a CPU" if is_host(device) else device
        name, reason = kernel.name, f"the whole step can be compiled, and the model is on {place}"
    elif has_mover(choice.backend):
        name = "CPU kernel for the moves, and PyTorch for the rest"
        reason = "the kernel does not have this filter's way of resampling"
    else:
        name, reason = "Inductor", f"the filter has compile={compile!r}, on the device {device}"
    if refusal is not None:
        name, reason = f"{name}, traced at each call", f"{reason}; but {refusal}"
    last = ", 'inductor' or 'cuda_kernel'" if is_cuda(device) else " or 'inductor'"
    return Decision("back end", name, reason, f"compile=False, True{last}, on the filter")


def qmc_decision(run: Run, choice: BackendChoice, is_used: bool) -> Decision:
    """Return whether the draws are quasi-random."""
    if is_used:
        reason = "the state is one number. A pathwise gradient still takes ordinary draws"
    elif not run.config.qmc:
        reason = "it was not asked for"
    elif kernel_of(choice.backend) is None:
        reason = "it needs whole steps in a kernel"
    else:
        reason = "it needs a state of one number, and a classical resampler"
    return Decision("quasi-Monte Carlo", "on" if is_used else "off", reason, "qmc=True or False")


def model_decisions(signature: ModelSignature) -> list[Decision]:
    """Return what the analysis found: the model's shapes, and which properties hold."""
    state = tree_map(lambda spec: tuple(spec.shape), signature.state)
    shapes = Decision(
        "model",
        f"state {state}, observation {tuple(signature.observation_shape)}, batch "
        f"{tuple(signature.batch)}, {signature.dtype} on {signature.device}",
        "its methods were called on a few particles, with these data",
        "model.to(...) sets the dtype and device; Independent(...) makes a dimension an event's",
    )
    properties = properties_of(signature)
    examined = [x for x in Property if x in properties.findings]
    held = [_name_of(x) for x in examined if properties.holds(x)]
    return [
        shapes,
        Decision("properties", f"{len(held)} of {len(examined)} hold", ", ".join(held)),
        *(
            Decision("lacks", _name_of(x), properties.reason(x) or "")
            for x in properties.lacking(examined)
        ),
    ]


def _name_of(examined: Property) -> str:
    return examined.name.lower().replace("_", " ")
