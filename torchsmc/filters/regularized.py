"""The regularised filter."""

from collections.abc import Collection
from typing import NamedTuple, Unpack

import torch
from torch import Size, Tensor
from torch.distributions import IndependentTransform, Transform

from ..core.move import FilterMove
from ..core.recipe import Recipe
from ..core.stage import propose_bootstrap
from ..data.series import Step
from ..data.signature import ModelSignature
from ..distributions.reparam import UnknownSupport, bijection_to_support, small_matvec
from ..errors import ModelError
from ..model.adapter import BoundModel
from ..model.base import StateSpaceModel
from ..model.program_distribution import ProgramDistribution
from ..moved import old_names
from ..resampling.base import Generation, Move, ResamplingPolicy
from ..resampling.selector import Selector, selector_of
from ..tensors import moments
from ..tensors.checks import check_fraction
from ..tensors.linalg import cholesky, eye_like
from ..tensors.paths import unflatten_paths
from ..tensors.pytree import State, as_dict, pad_right
from .base import ParticleFilter
from .options import Options


class RegularizedFilter(ParticleFilter):
    """A bootstrap filter that resamples from a smooth density, so that no two particles are alike.

    Each chosen ancestor is drawn towards the sample's mean and given Gaussian noise, on the
    unconstrained scale, such that the mean and the covariance stay as they were. This keeps alive a
    part of the state that gets no noise, such as a fixed parameter. The smoothing is an
    approximation, so **the likelihood estimate is biased**, and `pmmh` and `smc2` refuse it.

    A part's range is the support of its `transition`, or of its `initial` if the transition returns
    a value or a `Delta`. A coordinate that has left that range is smoothed on its own scale, within
    the span of the sample. Parts that are discrete, periodic, or values in both, are left alone.

    Args:
        model: The model.
        num_particles: N.
        bandwidth: The noise's share h of the sample's spread, from 0 to 1. Particles shrink by
            sqrt(1 - h^2). The default is the best for a normal law in d dimensions,
            (4 / (N (d + 2)))^(1 / (d + 4)), or twice that if a part gets no noise, since the
            kernel alone must then refill its tails. A wide one blurs separate modes together.
        parts: The keys of a dict state to smooth. By default, all that can be.
        **options: As for `ParticleFilter`.

    Reference:
        Musso, Oudjane and Le Gland (2001), Improving regularised particle filters. Liu and West
        (2001), Combined parameter and state estimation in simulation-based filtering.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        bandwidth: float | None = None,
        parts: Collection[str] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.bandwidth = None if bandwidth is None else check_fraction("bandwidth", bandwidth)
        self.parts = (parts,) if isinstance(parts, str) else parts

    def recipe(self) -> Recipe:
        return Recipe(
            propose_bootstrap,
            handles_gaps=True,
            unbiased=False,
            resampler=_RegularizedSelector(self),
        )


class _RegularizedSelector(Selector):
    """Lets the filter's resampler choose, with a move that shakes each ancestor first."""

    def __init__(self, pf: RegularizedFilter) -> None:
        self.inner, self.bandwidth, self.parts = selector_of(pf.resampler), pf.bandwidth, pf.parts
        super().__init__(pf.resampler)
        self.group, self.decides_on_weights = self.inner.group, self.inner.decides_on_weights
        self.start, self.is_one_graph = self.inner.start, self.inner.is_one_graph  # type: ignore
        self._maps: dict[str | None, Transform] = {}

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        assert isinstance(move, FilterMove)
        signature = move.context.model.signature
        self._maps = self._maps or self._find_maps(move.context.model)
        if policy.threshold == 0:
            return move.without_resampling(log_weights)
        due = policy.due(log_weights) if self.decides_on_weights and policy.threshold < 1 else None
        width = (
            self._width(len(log_weights), signature) if self.bandwidth is None else self.bandwidth
        )
        kernel = _Kernel.of(move.step_data.particles, log_weights, self._maps, width, due)
        shaken = FilterMove(move.context, move.step_data._replace(shake=kernel))
        return self.inner.advance(log_weights, shaken, policy)

    def _width(self, count: int, signature: ModelSignature) -> float:
        size = sum(as_dict(signature.state)[key].shape.numel() for key in self._maps)
        best = (4 / (count * (size + 2))) ** (1 / (size + 4))
        return min(best if signature.still is None else 2 * best, 1.0)

    def _find_maps(self, model: BoundModel) -> dict[str | None, Transform]:
        signature, periods = model.signature, as_dict(model.signature.periods)
        maps = {
            key: bijection_to_support(distribution)
            for key, distribution in as_dict(_initial_laws(model)).items()
        }
        maps |= {key: x for key, x in signature.maps.items() if not isinstance(x, UnknownSupport)}
        usable = {key: x for key, x in maps.items() if x and periods.get(key) is None}
        if not usable or not set(self.parts or ()) <= set(usable):
            names = [*filter(None, usable)]
            raise ModelError(
                f"RegularizedFilter can smooth {names or 'nothing'} of this state. "
                "A part must have a continuous distribution in initial or transition, with a "
                "support that does not move, and must not be periodic."
            )
        return {key: usable[key] for key in self.parts or usable}


class _Scale(NamedTuple):
    """The coordinates in which one part is smoothed at one step.

    Attributes:
        onto: The map from the reals onto its range.
        has_left: For each coordinate, whether a particle lies outside that range. None if the
            coordinates have no ranges of their own.
        least: The least value of each coordinate in the sample.
        most: The greatest.
    """

    onto: Transform
    has_left: Tensor | None
    least: Tensor
    most: Tensor

    @classmethod
    def of(cls, onto: Transform, x: Tensor, alive: Tensor) -> "_Scale":
        alive = pad_right(alive, x.dim())
        least = x.detach().where(alive, torch.inf).amin(0)
        most = x.detach().where(alive, -torch.inf).amax(0)
        each = onto
        while isinstance(each, IndependentTransform):
            each = each.base_transform
        if each.domain.event_dim:
            return cls(onto, None, least, most)
        one, other = (each(torch.full_like(least, end)) for end in (-torch.inf, torch.inf))
        has_left = (least <= one.minimum(other)) | (most >= one.maximum(other))
        return cls(each, has_left, least, most)

    def free(self, x: Tensor) -> Tensor:
        if self.has_left is None:
            return self.onto.inv(x)
        inside = x.where(~self.has_left, self.onto(torch.zeros_like(self.least)))
        return torch.where(self.has_left, x, self.onto.inv(inside))

    def moved(self, x: Tensor, free: Tensor) -> Tensor:
        """`x` at new coordinates. Beyond the range, only the sample shows where it can go."""
        if self.has_left is None:
            return self.onto(free)
        spanned = torch.where((free >= self.least) & (free <= self.most), free, x)
        return torch.where(self.has_left, spanned, self.onto(free.where(~self.has_left, 0.0)))

    def holds(self, x: Tensor, shape: Size) -> Tensor:
        """Whether each particle has coordinates, `(*shape, 1)`."""
        inside = self.onto.codomain.check(x) if self.has_left is None else x.isfinite()
        return _flat(inside, shape).all(-1, keepdim=True)


class _Kernel(NamedTuple):
    """The smoothing of one step. It acts on the coordinates that are `used`, side by side."""

    scales: dict[str | None, _Scale]
    mean: Tensor
    root: Tensor
    used: Tensor
    shrink: float

    @classmethod
    def of(
        cls,
        x: State,
        log_weights: Tensor,
        maps: dict[str | None, Transform],
        width: float,
        due: Tensor | None,
    ) -> "_Kernel":
        weights = log_weights.detach().exp()
        parts = as_dict(x)
        scales = {key: _Scale.of(onto, parts[key], weights > 0) for key, onto in maps.items()}
        columns = []
        valid = []
        for key, scale in scales.items():
            columns.append(_flat(scale.free(parts[key]), weights.shape))
            valid.append(scale.holds(parts[key], weights.shape) & columns[-1].isfinite())
        used = (torch.cat(valid, -1) | (weights == 0)[..., None]).all(0)
        free = torch.cat(columns, -1).detach()
        free = free.where(used, 0.0).nan_to_num(0.0, 0.0, 0.0).to(weights.dtype)
        covariance = moments.covariance(free, weights)
        spread = covariance.diagonal(0, -2, -1).sqrt()[..., None]
        correlation = (covariance / spread / spread.mT).nan_to_num(0.0, 0.0, 0.0)
        root = (spread * cholesky(correlation + 1e-5 * eye_like(correlation))).nan_to_num(0.0)
        used = used if due is None else used & due[..., None]
        return cls(scales, moments.mean(free, weights), width * root, used, (1 - width**2) ** 0.5)

    def __call__(self, x: State, shape: Size) -> State:
        """Ancestors that broadcast to `shape`, each with noise of its own."""
        parts = {k: v.expand(shape + v.shape[len(shape) :]) for k, v in as_dict(x).items()}
        noise = small_matvec(self.root, torch.randn(*shape, self.mean.shape[-1]))
        place = 0
        for key, scale in self.scales.items():
            free = scale.free(parts[key])
            own = slice(place, place := place + free.shape[len(shape) :].numel())
            mean = self.mean[..., own]
            moved = mean + self.shrink * (_flat(free, shape) - mean) + noise[..., own]
            new = scale.moved(parts[key], moved.reshape(free.shape))
            used = self.used[..., own].all(-1).expand(shape)
            parts[key] = torch.where(pad_right(used, new.dim()), new, parts[key])
        return parts.get(None, parts)


def _initial_laws(model: BoundModel) -> State:
    """For each part, its distribution or its value at the start."""
    with model.separate_checks():
        initial = model.prior(None, Step(0)).parts
        if not isinstance(initial, ProgramDistribution):
            return initial
        run = initial.execute(model.signature.batch)
    parts = initial.spec.parts.items()
    return unflatten_paths(
        {key: run.sites[x.site].distribution if x.site else run.parts[key] for key, x in parts}
    )


def _flat(x: Tensor, shape: Size) -> Tensor:
    return x.reshape(*shape, -1)


__getattr__ = old_names(__name__)
