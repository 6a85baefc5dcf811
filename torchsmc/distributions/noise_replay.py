"""Records the draws that a simulator makes, and runs it again with other normal ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import torch
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from ..tensors.pytree import iter_tensors

_NORMAL = {"randn", "randn_like", "normal", "normal_"}
_FIXED_LAW = {"rand", "rand_like", "randint", "randint_like", "uniform_", "exponential_", "cauchy_"}
_ELEMENTWISE = {"bernoulli", "binomial", "poisson", "_standard_gamma"}
_BY_ROW = {"multinomial", "_sample_dirichlet"}
_DRAWS = _NORMAL | _FIXED_LAW | _ELEMENTWISE | _BY_ROW
_ROUNDINGS = {"round", "floor", "ceil", "trunc"}


class Draw(NamedTuple):
    """One call of a sampler of PyTorch's.

    Attributes:
        name: The sampler's.
        settings: What it was given, unless it is normal.
        value: What it gave. That of a normal draw only shows the shape and dtype.
    """

    name: str
    settings: list[object]
    value: Tensor

    @property
    def is_normal(self) -> bool:
        """Whether it is made of standard normal numbers."""
        return self.name in _NORMAL

    def stands_in_for(self, name: str, settings: list[object]) -> bool:
        """Whether that is a call of this sampler with parameters of the same shapes."""
        ours, theirs = (
            [x.shape for x in iter_tensors(given)] for given in (self.settings, settings)
        )
        return name == self.name and name in _ELEMENTWISE | _BY_ROW and ours == theirs


class DrawRecorder(TorchFunctionMode):
    """Gathers the `draws` of a block, and changes nothing.

    Attributes:
        is_smooth: Whether nothing was rounded, or drawn from a law that the state may set.
    """

    def __init__(self) -> None:
        super().__init__()
        self.draws: list[Draw] = []
        self.is_smooth = True

    def __torch_function__(
        self,
        func: Callable[..., Tensor],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        given, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **given)
        if name in _NORMAL and "out" not in given:
            self.draws.append(Draw(name, [], result))
        elif name in _DRAWS and "out" not in given:
            settings = [
                x.clone() if isinstance(x, Tensor) else x for x in _settings(name, args, given)
            ]
            self.draws.append(Draw(name, settings, result.clone()))
        if name in _ROUNDINGS or name in _ELEMENTWISE or name in _BY_ROW:
            self.is_smooth = False
        return result


class DrawReplay(TorchFunctionMode):
    """A block that draws what a tape did, but for the standard normals in `noises`, by place.

    Any other draw is the tape's wherever its law is the same, and a new one elsewhere. So if the
    noises are standard normal and independent of the tape, the block has its usual law.

    A `trial` is for derivatives by the noises. It passes them through `sample` and through
    rounding, and keeps the tape's draws even where their laws have changed.
    """

    def __init__(self, tape: DrawRecorder, noises: Mapping[int, Tensor], trial: bool) -> None:
        super().__init__()
        self._rest = iter(enumerate(tape.draws))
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
        place, taped = next(self._rest, (-1, None))
        if (
            self._trial
            and taped is not None
            and taped.stands_in_for(name, [*args, *given.values()])
        ):
            return taped.value.clone()  # The sampler might refuse the parameters of a trial.
        in_place = name.endswith("_")
        if in_place and isinstance(args[0], Tensor):
            target, args = args[0], (torch.empty_like(args[0]), *args[1:])
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self._trial):
            value = func(*args, **given)
        if taped is not None and (taped.name, taped.value.shape) == (name, value.shape):
            if place in self._noises:
                value = self._normal(name, self._noises[place].to(value.dtype), args, given)
            elif not taped.is_normal:
                value = self._kept(taped, _settings(name, args, given), value)
        return target.copy_(value) if in_place else value

    def _normal(
        self, name: str, noise: Tensor, args: Sequence[object], given: Mapping[str, object]
    ) -> Tensor:
        if name in ("randn", "randn_like"):
            return noise.clone(memory_format=torch.contiguous_format)
        named = dict(zip(("mean", "std"), args[name == "normal_" :], strict=False)) | dict(given)
        mean = cast(Tensor | float, named.get("mean", 0.0))
        value = mean + noise * cast(Tensor | float, named.get("std", 1.0))
        return value if self._trial else value.detach()

    def _kept(self, taped: Draw, settings: list[object], new: Tensor) -> Tensor:
        if self._trial:
            return taped.value.clone()
        same = torch.full((), len(settings) == len(taped.settings))
        for now, then in zip(settings, taped.settings, strict=False):
            if isinstance(now, Tensor) and isinstance(then, Tensor) and now.shape == then.shape:
                same = same & (now == then)
            elif isinstance(now, Tensor) or isinstance(then, Tensor) or now != then:
                return new
        same = same.all(-1, keepdim=True) if taped.name in _BY_ROW else same
        return torch.where(same, taped.value, new)


def _settings(name: str, args: Sequence[object], given: Mapping[str, object]) -> list[object]:
    """The arguments that set a draw's law. A tensor that only lends its shape is not one."""
    lends_shape = name.endswith(("_", "_like"))
    return [*args[lends_shape:], *given.values()]


def find_particle_dim(lead: Size, shape: Size, wider: Callable[[], Size | None]) -> int | None:
    """The dimension of a draw at which the particles' shape `lead` begins, if it is there.

    Where sizes coincide, `wider` tells: it gives the draw's shape with one more particle.
    """
    places = [dim for dim in range(len(shape)) if shape[dim : dim + len(lead)] == lead]
    if places and shape.count(lead[0]) > 1:
        other = wider()
        places = [x for x in places if other == (*shape[:x], lead[0] + 1, *shape[x + 1 :])]
    return places[0] if places else None
