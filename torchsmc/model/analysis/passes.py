"""What the recorded calls of a model show: its tensors, its draws and its common mistakes."""

from collections.abc import Iterable

from torch import Tensor

from ...distributions.recording import RecordedCall
from ...distributions.safe_grad import is_root
from ...tensors.pytree import iter_tensors

_SELECTORS = {"where", "masked_fill", "nan_to_num", "nansum", "nanmean", "fmax", "fmin"}


def captured_tensors(calls: Iterable[RecordedCall], given: object) -> list[Tensor]:
    """Return the model's own tensors: those that the calls used, but neither made nor were `given`.

    This finds them wherever they are kept: as attributes, in closures or as globals.
    """
    known = set(map(id, iter_tensors(given)))
    captured = []
    for call in calls:
        for tensor in call.inputs:
            if id(tensor) not in known:
                known.add(id(tensor))
                captured.append(tensor)
        known.update(map(id, call.outputs))
    return captured


def workload_of(calls: Iterable[RecordedCall]) -> int:
    """Return a hash of the functions that the model's methods called, and of the shapes given."""
    return hash(tuple((x.name, *[v.shape for v in x.inputs]) for x in calls if x.method))


def needs_nan_guard(calls: Iterable[RecordedCall], has_inputs: bool) -> bool:
    """Return whether the calls chose between values, or took a root of what an input may make 0."""
    return any(
        call.name in _SELECTORS
        or (has_inputs and is_root(call.name, call.args) and call.requires_grad)
        for call in calls
    )


def check_common_mistakes(calls: Iterable[RecordedCall]) -> None:
    """Raise for a mistake that PyTorch reports obscurely, or not at all."""
    for call in calls:
        if call.name == "__getitem__" and isinstance(call.args[1], str):
            raise ValueError(
                f"{call.args[1]!r} is looked up in a tensor. For the columns of a data frame by "
                "name, pass inputs=dict(frame)."
            )
        # `Normal(integers, 0.5)` silently gives its scale the dtype of its mean.
        if call.name == "tensor" and call.args and isinstance(number := call.args[0], float):
            dtype = call.kwargs.get("dtype")
            if dtype and not dtype.is_floating_point and number % 1:
                raise ValueError(
                    f"the number {number} would be rounded to match an integer tensor; "
                    "convert that tensor with .float() or .double() first"
                )
