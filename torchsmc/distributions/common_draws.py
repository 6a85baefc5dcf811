"""Common random numbers: the draws of several scenarios, coupled so that they differ little.

A shared seed is not enough. The samplers of counts reject proposals, so once two scenarios differ
they use different numbers of uniforms, and all their later draws are independent.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from ..tensors.context import widest_float

_NOISE = {"rand", "rand_like", "randn", "randn_like", "randint", "randint_like"}
_NOISE_IN_PLACE = {"normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_"}


class CommonDraws(TorchFunctionMode):
    """Couples the scenarios' draws in a `with` block. Each scenario keeps its own distribution.

    A draw is left independent if its shape does not show which dimensions are the scenarios, or if
    its sampler is not known here.

    Args:
        shape: The shape of the particles, without their event dimensions.
        dims: The dimensions of `shape` that hold scenarios.
    """

    def __init__(self, shape: Sequence[int], dims: Sequence[int]) -> None:
        super().__init__()
        self._shape = Size(shape)
        self._dims = dims

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name, value = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        is_noise = name in _NOISE or name in _NOISE_IN_PLACE
        sampler, num_parameters = _COUPLED.get(name, (None, None))
        has_options = any(option is not None for option in (kwargs or {}).values())
        if not is_noise and (has_options or len(args) != num_parameters):
            return value
        if not (dims := self._scenario_dims(value.shape)):
            return value
        front = list(range(len(dims)))
        by_scenario = value.movedim(dims, front)

        def scenarios_first(x: Tensor | float) -> Tensor:
            x = torch.as_tensor(x, device=value.device).expand(value.shape)
            return x.movedim(dims, front).flatten(0, front[-1])

        if sampler is None:
            by_scenario.copy_(scenarios_first(value)[0].clone())
        else:
            by_scenario.copy_(sampler(*map(scenarios_first, args)).reshape(by_scenario.shape))
        return value

    def _scenario_dims(self, shape: Size) -> list[int]:
        """Find the scenarios in the shape of a draw, by their position or else by their sizes."""
        count, sizes = len(self._shape), [self._shape[dim] for dim in self._dims]
        starts = [at for at in range(len(shape)) if shape[at : at + count] == self._shape]
        # `sampling.draw` may put the dimensions in another order, and then leaves one of size 1.
        if len(starts) == 1 and 1 not in shape[starts[0] + count :]:
            return [starts[0] + dim for dim in self._dims]
        has_all = all(shape.count(x) >= self._shape.count(x) for x in self._shape if x != 1)
        is_clear = has_all and all(shape.count(size) == 1 for size in sizes)
        return [shape.index(size) for size in sizes] if is_clear else []


# Each of the samplers below takes parameters whose first dimension is the scenarios.


def _normal(mean: Tensor, scale: Tensor) -> Tensor:
    return mean + scale * torch.randn_like(mean[0] * scale[0])


def _bernoulli(probs: Tensor) -> Tensor:
    return torch.rand_like(probs[0]) < probs


def _poisson(rates: Tensor) -> Tensor:
    return _along_a_process(torch.poisson, rates)


def _gamma(shapes: Tensor) -> Tensor:
    return _along_a_process(torch._standard_gamma, shapes)


def _dirichlet(concentrations: Tensor) -> Tensor:
    limits = torch.finfo(concentrations.dtype)
    gammas = _gamma(concentrations.to(widest_float(concentrations.device)))
    return (gammas / gammas.sum(-1, keepdim=True)).clamp(limits.tiny, 1 - limits.eps)


def _along_a_process(draw_increment: Callable[[Tensor], Tensor], times: Tensor) -> Tensor:
    """Return the values, at each scenario's time, of one process with independent increments."""
    lengths, order = _sorted_increments(times)
    values = draw_increment(lengths).where(lengths != 0, 0.0).cumsum(0)
    return values.gather(0, order.argsort(0))


def _binomial(counts: Tensor, probs: Tensor) -> Tensor:
    """Give each individual one uniform for all the scenarios, and count those below `probs`.

    Group i holds the individuals that the i-th smallest count adds. As the probability rises from
    one scenario's to the next, each group loses a binomial number of those that it has left.
    """
    groups, by_count = _sorted_increments(counts)
    rises, by_prob = _sorted_increments(probs)
    left, reached, successes = groups, torch.zeros_like(probs[0]), torch.zeros_like(counts)
    for rise, scenario in zip(rises, by_prob, strict=True):
        hazard = (rise / (1 - reached)).where(reached < 1, 0.0).clamp(max=1)
        left = left - torch.binomial(left, hazard.expand_as(left))
        reached = reached + rise
        own_group = by_count.argsort(0).gather(0, scenario[None])
        successes.scatter_(0, scenario[None], (groups - left).cumsum(0).gather(0, own_group))
    return successes


def _sorted_increments(values: Tensor) -> tuple[Tensor, Tensor]:
    ordered, order = values.sort(0)
    return ordered.diff(dim=0, prepend=torch.zeros_like(ordered[:1])), order


_COUPLED: dict[str, tuple[Callable[..., Tensor], int]] = {
    "normal": (_normal, 2),
    "bernoulli": (_bernoulli, 1),
    "poisson": (_poisson, 1),
    "binomial": (_binomial, 2),
    "_standard_gamma": (_gamma, 1),
    "_sample_dirichlet": (_dirichlet, 1),
}
