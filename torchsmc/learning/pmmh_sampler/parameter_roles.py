"""Which parameters belong to one series each, which are shared, and which only shape priors.

A shape does not tell: `build` may mix the entries of a vector, or share it among series that happen
to be as many. So entries are changed under fixed random numbers, to see which series notice.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...tensors.rng_streams import Stream, new_stream, use_stream
from ..problem import Problem

_FEW = 4  # So many numbers of the series' own are as well moved with the rest.


class Split(NamedTuple):
    """The names of the parameters, by what they bear on.

    Attributes:
        own: Entry s bears only on the likelihood and the priors of series s.
        upper: They bear on priors, and on no likelihood.
        shared: The rest.
    """

    own: tuple[str, ...]
    upper: tuple[str, ...]
    shared: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem, points: Tensor) -> "Split | None":
        """As tried about some valid points. None if too little is the series' own."""
        if not (candidates := _candidates(problem)):
            return None
        space, trial = problem.space, _Trial(problem, points)
        own = tuple(filter(trial.is_own, candidates))
        if _size(problem, own) <= _FEW:
            return None
        rest = [name for name in space.priors if name not in own]
        upper = tuple(filter(trial.is_unread, rest)) if space.dependent else ()
        return cls(own, upper, tuple(name for name in rest if name not in upper))

    @classmethod
    def entangled(cls, problem: Problem, points: Tensor) -> list[str]:
        """The parameters that have the shape of the series' own, but are not."""
        split = cls.of(problem, points)
        return [name for name in _candidates(problem) if split is None or name not in split.own]

    def places(self, problem: Problem) -> dict[str, Tensor]:
        """For each kind of update, the coordinates that it proposes, `(blocks, d)`.

        The upper parameters move both alone and with the shared.
        """
        moved = {"own": self.own, "upper": self.upper, "shared": self.upper + self.shared}
        return {
            kind: _places(problem, names, problem.signature.batch.numel() if kind == "own" else 1)
            for kind, names in moved.items()
            if names
        }


def _shaped_as_series(problem: Problem) -> tuple[str, ...]:
    """The parameters whose prior is a batch with a member for each series."""
    batch, priors = problem.signature.batch, problem.space.priors
    return tuple(name for name in priors if priors[name].batch_shape[: len(batch)] == batch)


def priors_by_series(problem: Problem, points: Tensor) -> tuple[Tensor, Tensor]:
    """The log prior as a term for each series, `(count, series)`, and the rest, `(count,)`."""
    names = _shaped_as_series(problem)
    each = points.new_zeros(len(points), problem.signature.batch.numel())
    rest = points.new_zeros(len(points))
    for name, term in problem.space.log_prior_terms(points):
        if name in names:
            each = each + term.reshape(*each.shape, -1).sum(-1)
        else:
            rest = rest + term.reshape(len(rest), -1).sum(-1)
    return each.where(each.isfinite(), -torch.inf), rest.where(rest.isfinite(), -torch.inf)


def _candidates(problem: Problem) -> tuple[str, ...]:
    """The parameters that may be the series' own, if they are enough to be worth a trial."""
    names = _shaped_as_series(problem)
    return names if problem.signature.batch.numel() > 1 and _size(problem, names) > _FEW else ()


def _size(problem: Problem, names: Sequence[str]) -> int:
    return sum(problem.space.packing.shapes[name].numel() for name in names)


def _places(problem: Problem, names: Sequence[str], blocks: int) -> Tensor:
    shapes = problem.space.packing.shapes
    sizes = [shape.numel() for shape in shapes.values()]
    every = torch.arange(sum(sizes), device=problem.signature.device).split(sizes)
    by_name = dict(zip(shapes, every, strict=True))
    return torch.cat([by_name[name].view(blocks, -1) for name in names], 1)


class _Trial:
    """Filters at points that differ in some entries from the given ones, on one random stream."""

    def __init__(self, problem: Problem, points: Tensor) -> None:
        self.problem = problem
        self.points = points
        self.stream: Stream = new_stream(None, "split")
        self.estimates = self._estimates(points)
        self.each, self.rest = priors_by_series(problem, points)

    def is_own(self, name: str) -> bool:
        """Whether no series ever notices a change to the entries of others."""
        places = _places(self.problem, [name], self.estimates.shape[1])
        for changed in _halves(len(places), places.device):
            for points in self._changed(places[changed]):
                each, rest = priors_by_series(self.problem, points)
                same = (self._estimates(points) == self.estimates) & (each == self.each)
                if not (same[:, ~changed].all() and torch.equal(rest, self.rest)):
                    return False
        return bool(self.estimates.isfinite().any(1).all())  # Or `build` refuses the points.

    def is_unread(self, name: str) -> bool:
        """Whether no likelihood ever notices a change."""
        places = _places(self.problem, [name], 1)
        others = (points for _ in range(8) for points in self._changed(places))
        return all(torch.equal(self._estimates(points), self.estimates) for points in others)

    def _changed(self, places: Tensor) -> Iterator[Tensor]:
        """The points with those entries from the prior, and then from each other."""
        sources = [self.problem.space.draw(len(self.points)), self.points.roll(1, 0)]
        for source in sources:
            points = self.points.clone()
            points[:, places] = source[:, places]
            yield points

    def _estimates(self, points: Tensor) -> Tensor:
        aligned = nullcontext() if self.problem.example.compile else _FixedAppetite()
        with use_stream(self.stream, points.device), aligned:
            return self.problem.estimates(points)


def _halves(count: int, device: torch.device) -> Iterator[Tensor]:
    """Masks such that, of any two series, some mask has the first and lacks the second."""
    for bit in range((count - 1).bit_length()):
        mask = torch.arange(count, device=device) >> bit & 1 == 1
        yield mask
        yield ~mask


class _FixedAppetite(TorchFunctionMode):
    """Puts rough stand-ins for the draws that use as many random numbers as their arguments ask.

    A change to one series would otherwise shift the numbers of all that are drawn after it.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        stand_in = _STAND_INS.get(getattr(func, "__name__", ""))
        if stand_in is None or not args or any(x is not None for x in (kwargs or {}).values()):
            return func(*args, **(kwargs or {}))
        return stand_in(*args)


def _count(mean: Tensor, variance: Tensor) -> Tensor:
    return (mean + variance.sqrt() * torch.randn_like(mean) + torch.rand_like(mean)).floor().relu()


def _gamma(shape: Tensor, *_: object) -> Tensor:
    return shape * (0.5 + torch.rand_like(shape))


_STAND_INS: dict[str, Callable[..., object]] = {
    "poisson": lambda rate, *_: _count(rate, rate),
    "binomial": lambda total, p, *_: _count(total * p, total * p * (1 - p)).minimum(total),
    "_standard_gamma": _gamma,
    "_sample_dirichlet": lambda shape, *_: torch.nn.functional.normalize(_gamma(shape), 1, -1),
}
