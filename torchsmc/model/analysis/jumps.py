"""Finds the step functions that a model applies to a state which has a gradient.

The pathwise gradient misses the particles that a parameter moves across a jump.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from ...distributions.families import is_distribution
from ...distributions.recording import COMPARISONS, ROUNDINGS, Call
from ...distributions.supports import support_of
from ...tensors.pytree import State, flatten_with_paths, tree_map
from ..properties import Property, record_finding
from .dry_run import DryRun, result_or_error

_STEP_FUNCTIONS = COMPARISONS | ROUNDINGS | {"long", "int", "argmax", "argmin", "bucketize"}
_CASTS = {"float", "double", "to", "type_as"}


def find_jumps(dry_run: DryRun, is_learnt: bool) -> None:
    """Record the methods that may jump. `is_learnt` is whether a parameter moves the state."""
    signature, recorder = dry_run.signature, dry_run.recorder
    shape = torch.Size([2, 3]) + signature.batch
    for method in ("transition", "likelihood"):
        if not any(_uses_of_steps(x for x in recorder.calls if x.method == method)):
            continue
        x = _states_with_gradient(dry_run, shape) if is_learnt else dry_run.states(shape)
        first = len(recorder.calls)
        with torch.enable_grad(), recorder:
            result_or_error(partial(dry_run.call, method, x))
        for step, use in _uses_of_steps(recorder.calls[first:]):
            if not any(x.requires_grad and x.shape[: len(shape)] == shape for x in step.inputs):
                continue
            record_finding(signature, Property.NO_JUMPS, f"{method} applies {step.name} to it")
            if step.name in COMPARISONS and use.name in _CASTS:
                reason = (
                    f"{method} turns a comparison into a number. The gradient misses any jump "
                    "that this makes"
                )
                record_finding(signature, Property.NO_INDICATORS, reason)


def _uses_of_steps(calls: Iterable[Call]) -> Iterator[tuple[Call, Call]]:
    """Yield each step function whose result becomes a real number, with the call that makes it so.

    A comparison that only validates a parameter never does.
    """
    sources: dict[int, list[Call]] = {}
    for call in calls:
        steps = [step for x in call.inputs for step in sources.get(id(x), ())]
        steps += [call] if call.name in _STEP_FUNCTIONS and not call.is_for_site else []
        if call.name == "__setitem__" or any(x.is_floating_point() for x in call.outputs):
            yield from ((step, call) for step in steps)
        elif steps:
            distinct = [*{id(step): step for step in steps}.values()]
            sources |= dict.fromkeys(map(id, call.outputs), distinct)


def _states_with_gradient(dry_run: DryRun, shape: torch.Size) -> State:
    """Return dummy particles, in which each part that may be continuous requires a gradient."""
    x = tree_map(Tensor.detach, dry_run.states(shape))
    transition = flatten_with_paths(dry_run.distributions.get("transition"))
    for key, value in flatten_with_paths(x).items():
        part = transition.get(key)
        is_discrete = is_distribution(part) and getattr(support_of(part), "is_discrete", False)
        value.requires_grad_(value.is_floating_point() and not is_discrete)
    return tree_map(Tensor.clone, x)
