"""Recording a simulator's random draws, and replaying them with different normal noise."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import torch
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from ..tensors.pytree import iter_tensors
from .recording import CallRecorder, RecordedCall

_NORMAL = {"randn", "randn_like", "normal", "normal_"}
_STATE_INDEPENDENT = {
    "rand",
    "rand_like",
    "randint",
    "randint_like",
    "uniform_",
    "exponential_",
    "cauchy_",
}
_ELEMENTWISE = {"bernoulli", "binomial", "poisson", "_standard_gamma"}
_BY_ROW = {"multinomial", "_sample_dirichlet"}
_DRAWS = _NORMAL | _STATE_INDEPENDENT | _ELEMENTWISE | _BY_ROW
_ROUNDINGS = {"round", "floor", "ceil", "trunc"}


class Draw(NamedTuple):
    """One recorded call of a PyTorch sampling function.

    Attributes:
        name: The function's name.
        arguments: The arguments that determine the distribution. Empty for a normal draw.
        value: The result. For a normal draw, only its shape and dtype are used.
    """

    name: str
    arguments: list[object]
    value: Tensor

    @property
    def is_normal(self) -> bool:
        """Whether the draw is a function of standard normal noise."""
        return self.name in _NORMAL

    def can_replace(self, name: str, arguments: list[object]) -> bool:
        """Return whether a call is to the same sampler, with parameters of the same shapes."""
        ours, theirs = (
            [x.shape for x in iter_tensors(given)] for given in (self.arguments, arguments)
        )
        return name == self.name and name in _ELEMENTWISE | _BY_ROW and ours == theirs


def draw_recorder() -> CallRecorder:
    """Return a recorder of just the calls that `recorded_draws` and `is_smooth` look at."""
    return CallRecorder(only=_DRAWS | _ROUNDINGS, copied=_DRAWS - _NORMAL)


def recorded_draws(calls: Sequence[RecordedCall]) -> list[Draw]:
    """Return the random draws among the calls, in order."""
    draws = []
    for name, args, given, _, outputs, *_ in calls:
        if name in _DRAWS and outputs and "out" not in given:
            arguments = [] if name in _NORMAL else _distribution_arguments(name, args, given)
            draws.append(Draw(name, arguments, outputs[0]))
    return draws


def is_smooth(calls: Sequence[RecordedCall]) -> bool:
    """Return whether no call rounds, or makes a non-normal draw that may depend on the state."""
    return {call.name for call in calls}.isdisjoint(_ROUNDINGS | _ELEMENTWISE | _BY_ROW)


class DrawReplay(TorchFunctionMode):
    """Replays the recorded draws inside a `with` block, with new standard normal noise.

    Any other draw keeps its recorded value wherever its distribution is unchanged, and is drawn
    again elsewhere. So if the noises are standard normal and independent of the recording, the
    block's result has its usual distribution.

    Args:
        recording: The recorded draws.
        noises: The standard normal noise to use, by the index of the draw in the recording.
        trial: Whether the run is only for derivatives with respect to the noises. Gradients then
            pass through `sample` and straight through rounding, and the recorded draws are kept
            even where their distributions have changed.
    """

    def __init__(
        self, recording: Sequence[Draw], noises: Mapping[int, Tensor], trial: bool
    ) -> None:
        super().__init__()
        self._remaining = iter(enumerate(recording))
        self._noises = noises
        self._trial = trial
        self._wants_grad = trial and torch.is_grad_enabled()

    def __torch_function__(
        self,
        func: Callable[..., Tensor],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        given, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "_set_grad_enabled":
            return func(*args, **given)
        with torch.set_grad_enabled(self._wants_grad or torch.is_grad_enabled()):
            if name in _DRAWS and "out" not in given:
                return self._draw(func, args, given)
            result = func(*args, **given)
            if self._trial and name in _ROUNDINGS and args and isinstance(x := args[0], Tensor):
                return x + (result - x).detach()
            return result

    def _draw(
        self, func: Callable[..., Tensor], args: Sequence[object], given: Mapping[str, object]
    ) -> Tensor:
        name = func.__name__
        index, recorded = next(self._remaining, (-1, None))
        if (
            self._trial
            and recorded is not None
            and recorded.can_replace(name, [*args, *given.values()])
        ):
            return recorded.value.clone()  # The sampler might reject a trial's parameters.
        in_place = name.endswith("_")
        if in_place and isinstance(args[0], Tensor):
            target, args = args[0], (torch.empty_like(args[0]), *args[1:])
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self._trial):
            value = func(*args, **given)
        if recorded is not None and (recorded.name, recorded.value.shape) == (name, value.shape):
            if index in self._noises:
                value = self._normal(name, self._noises[index].to(value.dtype), args, given)
            elif not recorded.is_normal:
                arguments = _distribution_arguments(name, args, given)
                value = self._reuse_if_unchanged(recorded, arguments, value)
        return target.copy_(value) if in_place else value

    def _normal(
        self, name: str, noise: Tensor, args: Sequence[object], given: Mapping[str, object]
    ) -> Tensor:
        """Return what the normal sampler `name` would give for this standard normal `noise`."""
        if name in ("randn", "randn_like"):
            return noise.clone(memory_format=torch.contiguous_format)
        named = dict(zip(("mean", "std"), args[name == "normal_" :], strict=False)) | dict(given)
        mean = cast(Tensor | float, named.get("mean", 0.0))
        value = mean + noise * cast(Tensor | float, named.get("std", 1.0))
        return value if self._trial else value.detach()

    def _reuse_if_unchanged(self, recorded: Draw, arguments: list[object], new: Tensor) -> Tensor:
        """Return the recorded value where the arguments are unchanged, and `new` elsewhere."""
        if self._trial:
            return recorded.value.clone()
        same = torch.full((), len(arguments) == len(recorded.arguments))
        for now, then in zip(arguments, recorded.arguments, strict=False):
            if isinstance(now, Tensor) and isinstance(then, Tensor) and now.shape == then.shape:
                same = same & (now == then)
            elif isinstance(now, Tensor) or isinstance(then, Tensor) or now != then:
                return new
        same = same.all(-1, keepdim=True) if recorded.name in _BY_ROW else same
        return torch.where(same, recorded.value, new)


def _distribution_arguments(
    name: str, args: Sequence[object], given: Mapping[str, object]
) -> list[object]:
    """Return the arguments that determine a draw's distribution.

    A tensor that only supplies the shape, as in `rand_like`, is left out.
    """
    first_is_template = name.endswith(("_", "_like"))
    return [*args[first_is_template:], *given.values()]


def find_particle_dim(
    particle_shape: Size, shape: Size, with_extra_particle: Callable[[], Size | None]
) -> int | None:
    """Return the dimension of a draw's `shape` at which `particle_shape` begins, or None.

    Equal sizes can make that ambiguous. `with_extra_particle` then decides: it returns the shape of
    the same draw with one more particle.
    """
    dims = len(particle_shape)
    candidates = [dim for dim in range(len(shape)) if shape[dim : dim + dims] == particle_shape]
    if candidates and shape.count(particle_shape[0]) > 1:
        other = with_extra_particle()
        larger = particle_shape[0] + 1
        candidates = [x for x in candidates if other == (*shape[:x], larger, *shape[x + 1 :])]
    return candidates[0] if candidates else None
