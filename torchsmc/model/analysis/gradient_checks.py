"""Finds what the pathwise gradient misses: draws that pass no gradient on, and jumps.

A jump is a step function of a state that has a gradient. The pathwise gradient misses the particles
that a parameter moves across it.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from ...data.signature import PROPAGATION_METHODS
from ...distributions.families import is_distribution
from ...distributions.recording import COMPARISONS, NONDIFFERENTIABLE_DRAWS, ROUNDINGS, RecordedCall
from ...distributions.score_function import accumulate_scores
from ...distributions.supports import support_of
from ...tensors.pytree import State, flatten_with_paths, tree_map
from ..properties import Property, record_finding
from .dry_run import DryRun, result_or_error

_SIZES = torch.Size([2, 3])  # Of the particle dimensions.
_STEP_FUNCTIONS = COMPARISONS | ROUNDINGS | {"long", "int", "argmax", "argmin", "bucketize"}
_CASTS = {"float", "double", "to", "type_as"}


def find_lost_gradients(dry_run: DryRun) -> None:
    """Fill in `unscored` and `gradient_lost`.

    Each method that draws by itself is called with score-function terms on, to see whether they
    cover all its draws.
    """
    signature, recorder = dry_run.signature, dry_run.recorder
    lost = signature.random & _detaching_methods(recorder.calls)
    drawing = sorted(signature.random & {*PROPAGATION_METHODS, "likelihood"})
    for method in drawing if signature.differentiable else ():
        x, first = _states_with_gradient(dry_run), len(recorder.calls)
        with torch.enable_grad(), recorder, accumulate_scores(_SIZES + signature.batch) as scores:
            has_failed = isinstance(result_or_error(partial(dry_run.call, method, x)), Exception)
        if has_failed or scores.is_partial:
            signature.unscored |= {method}
        if method in _detaching_methods(recorder.calls[first:]) or scores.is_partial:
            lost.add(method)
        elif not has_failed:
            lost.discard(method)
    signature.gradient_lost = lost


def _detaching_methods(calls: Iterable[RecordedCall]) -> set[str]:
    """Return the methods that used a tensor that requires a gradient, and passed none on."""
    stopping = (x for x in calls if x.name in NONDIFFERENTIABLE_DRAWS or not x.is_grad_enabled)
    return {x.method for x in stopping if x.method and x.requires_grad and not x.is_for_site}


def find_jumps(dry_run: DryRun) -> None:
    """Record the methods that may jump."""
    signature, recorder = dry_run.signature, dry_run.recorder
    shape = _SIZES + signature.batch
    for method in ("transition", "likelihood"):
        if not any(_uses_of_steps(x for x in recorder.calls if x.method == method)):
            continue
        x, first = _states_with_gradient(dry_run), len(recorder.calls)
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


def _uses_of_steps(calls: Iterable[RecordedCall]) -> Iterator[tuple[RecordedCall, RecordedCall]]:
    """Yield each step function whose result becomes a real number, with the call that makes it so.

    A comparison that only validates a parameter never does.
    """
    sources: dict[int, list[RecordedCall]] = {}
    for call in calls:
        steps = [step for x in call.inputs for step in sources.get(id(x), ())]
        steps += [call] if call.name in _STEP_FUNCTIONS and not call.is_for_site else []
        if call.name == "__setitem__" or any(x.is_floating_point() for x in call.outputs):
            yield from ((step, call) for step in steps)
        elif steps:
            distinct = [*{id(step): step for step in steps}.values()]
            sources |= dict.fromkeys(map(id, call.outputs), distinct)


def _states_with_gradient(dry_run: DryRun) -> State:
    """Return dummy particles, whose continuous parts require a gradient if a parameter moves x."""
    calls = dry_run.recorder.calls
    is_learnt = any(x.method in ("initial", "transition") and x.requires_grad for x in calls)
    x = tree_map(Tensor.detach, dry_run.states(_SIZES + dry_run.signature.batch))
    transition = flatten_with_paths(dry_run.distributions.get("transition"))
    for key, value in flatten_with_paths(x).items():
        part = transition.get(key)
        is_discrete = is_distribution(part) and getattr(support_of(part), "is_discrete", False)
        value.requires_grad_(is_learnt and value.is_floating_point() and not is_discrete)
    return tree_map(Tensor.clone, x)
