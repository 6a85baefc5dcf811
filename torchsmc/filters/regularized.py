"""The regularised particle filter, which resamples from a kernel density estimate."""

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
from ..model.adapter import BoundModel
from ..model.base import StateSpaceModel
from ..model.program_distribution import ProgramDistribution
from ..model.properties import Needs, Property, check_findings, declare
from ..moved import old_names
from ..resampling.base import Generation, Move, ResamplingPolicy
from ..resampling.selector import Selector, selector_of
from ..tensors import moments
from ..tensors.checks import check_fraction
from ..tensors.linalg import cholesky, eye_like
from ..tensors.pytree import State, as_dict, unflatten_paths
from ..tensors.shapes import pad_right
from .base import ParticleFilter
from .options import Options

_NEEDS = declare(
    Needs(
        "RegularizedFilter",
        (Property.LIKELIHOOD_DENSITY, Property.CONTINUOUS_PART),
        instead="BootstrapFilter takes any state, and ABCFilter needs no density.",
    )
)


class RegularizedFilter(ParticleFilter):
    """A bootstrap filter that resamples from a kernel density, so that all particles differ.

    Each chosen ancestor is shrunk towards the sample's mean and given Gaussian noise, on the
    unconstrained scale, so that the mean and the covariance are unchanged. This keeps diversity in
    a part of the state that gets no noise, such as a fixed parameter. The kernel smoothing is an
    approximation, so **the likelihood estimate is biased**, and `pmmh` and `smc2` reject it.

    A part's range is the support of its `transition`, or of its `initial` if the transition returns
    a value or a `Delta`. A coordinate that has left that range is smoothed on its original scale,
    between the sample's minimum and maximum. A part is not smoothed if it is discrete or periodic,
    or if both methods return a plain value for it.

    Args:
        model: The model.
        num_particles: N.
        bandwidth: The noise's standard deviation h, as a fraction of the sample's, from 0 to 1.
            Particles shrink by sqrt(1 - h^2). The default is optimal for a normal distribution in d
            dimensions, (4 / (N (d + 2)))^(1 / (d + 4)). It is doubled if a part gets no noise,
            since the kernel alone must then refill that part's tails. A large bandwidth blurs
            separate modes together.
        parts: The keys of a dict state to smooth. By default, all that can be smoothed.
        **options: As for `ParticleFilter`.

    Reference:
        Musso, Oudjane and Le Gland (2001), Improving regularised particle filters.
        Liu and West (2001), Combined parameter and state estimation in simulation-based filtering.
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
    """Runs the filter's resampler, with a move that first jitters each chosen ancestor."""

    def __init__(self, pf: RegularizedFilter) -> None:
        self.inner, self.bandwidth, self.parts = selector_of(pf.resampler), pf.bandwidth, pf.parts
        super().__init__(pf.resampler)
        self.group, self.decides_on_weights = self.inner.group, self.inner.decides_on_weights
        self.start, self.is_one_graph = self.inner.start, self.inner.is_one_graph  # type: ignore
        self._maps: dict[str | None, Transform] = {}

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        assert isinstance(move, FilterMove)
        signature = move.context.model.signature
        self._maps = self._maps or self._find_maps(move.context.model, move.step_data.step)
        if policy.threshold == 0:
            return move.without_resampling(log_weights)
        due = policy.due(log_weights) if self.decides_on_weights and policy.threshold < 1 else None
        width = (
            self._default_bandwidth(len(log_weights), signature)
            if self.bandwidth is None
            else self.bandwidth
        )
        kernel = _SmoothingKernel.of(move.step_data.particles, log_weights, self._maps, width, due)
        jittered = FilterMove(move.context, move.step_data._replace(jitter=kernel))
        return self.inner.advance(log_weights, jittered, policy)

    def _default_bandwidth(self, count: int, signature: ModelSignature) -> float:
        size = sum(as_dict(signature.state)[key].shape.numel() for key in self._maps)
        best = (4 / (count * (size + 2))) ** (1 / (size + 4))
        return min(best if signature.still is None else 2 * best, 1.0)

    def _find_maps(self, model: BoundModel, step: Step) -> dict[str | None, Transform]:
        """Return, for each part to smooth, the bijection from the reals to its range."""
        signature, periods = model.signature, as_dict(model.signature.periods)
        maps = {
            key: bijection_to_support(distribution)
            for key, distribution in as_dict(_initial_distributions(model, step)).items()
        }
        maps |= {key: x for key, x in signature.maps.items() if not isinstance(x, UnknownSupport)}
        usable = {key: x for key, x in maps.items() if x and periods.get(key) is None}
        if not usable or not set(self.parts or ()) <= set(usable):
            names = [*filter(None, usable)]
            reason = (
                f"it can smooth {names or 'nothing'} of this state. A part must have a continuous "
                "distribution in initial or transition, with a support that does not move, and "
                "must not be periodic"
            )
            check_findings(_NEEDS, {Property.CONTINUOUS_PART: reason})
        return {key: usable[key] for key in self.parts or usable}


class _UnconstrainedScale(NamedTuple):
    """The unconstrained coordinates in which one part of the state is smoothed at one step.

    Attributes:
        bijection: The map from the reals to the part's range.
        is_outside: For each coordinate, whether any particle lies outside that range. None if the
            constraint is on the coordinates jointly, as for a simplex.
        low: The minimum of each coordinate in the sample.
        high: The maximum of each coordinate in the sample.
    """

    bijection: Transform
    is_outside: Tensor | None
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, bijection: Transform, x: Tensor, has_weight: Tensor) -> "_UnconstrainedScale":
        has_weight = pad_right(has_weight, x.dim())
        low = x.detach().where(has_weight, torch.inf).amin(0)
        high = x.detach().where(has_weight, -torch.inf).amax(0)
        elementwise = bijection
        while isinstance(elementwise, IndependentTransform):
            elementwise = elementwise.base_transform
        if elementwise.domain.event_dim:
            return cls(bijection, None, low, high)
        one, other = (elementwise(torch.full_like(low, end)) for end in (-torch.inf, torch.inf))
        is_outside = (low <= one.minimum(other)) | (high >= one.maximum(other))
        return cls(elementwise, is_outside, low, high)

    def unconstrain(self, x: Tensor) -> Tensor:
        """Map `x` to the reals. A coordinate that is outside its range is left as it is."""
        if self.is_outside is None:
            return self.bijection.inv(x)
        inside = x.where(~self.is_outside, self.bijection(torch.zeros_like(self.low)))
        return torch.where(self.is_outside, x, self.bijection.inv(inside))

    def constrain(self, x: Tensor, unconstrained: Tensor) -> Tensor:
        """Return the new value of `x`, given its new unconstrained coordinates.

        For a coordinate outside its range, only the sample shows which values are possible. It
        keeps its old value if the new one is beyond the sample's minimum or maximum.
        """
        if self.is_outside is None:
            return self.bijection(unconstrained)
        spanned = torch.where(
            (unconstrained >= self.low) & (unconstrained <= self.high), unconstrained, x
        )
        return torch.where(
            self.is_outside, spanned, self.bijection(unconstrained.where(~self.is_outside, 0.0))
        )

    def is_valid(self, x: Tensor, shape: Size) -> Tensor:
        """Return whether each particle can be mapped to the reals, `(*shape, 1)`."""
        inside = self.bijection.codomain.check(x) if self.is_outside is None else x.isfinite()
        return _flat(inside, shape).all(-1, keepdim=True)


class _SmoothingKernel(NamedTuple):
    """The Gaussian kernel of one step, on the concatenated unconstrained coordinates.

    Attributes:
        scales: For each smoothed part of the state, its map to unconstrained coordinates.
        mean: The sample's weighted mean.
        root: A Cholesky factor of the noise's covariance.
        used: A mask of the coordinates to smooth in each batch element.
        shrink: The factor on each particle's distance from the mean.
    """

    scales: dict[str | None, _UnconstrainedScale]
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
    ) -> "_SmoothingKernel":
        weights = log_weights.detach().exp()
        parts = as_dict(x)
        scales = {
            key: _UnconstrainedScale.of(bijection, parts[key], weights > 0)
            for key, bijection in maps.items()
        }
        columns = []
        valid = []
        for key, scale in scales.items():
            columns.append(_flat(scale.unconstrain(parts[key]), weights.shape))
            valid.append(scale.is_valid(parts[key], weights.shape) & columns[-1].isfinite())
        used = (torch.cat(valid, -1) | (weights == 0)[..., None]).all(0)
        unconstrained = torch.cat(columns, -1).detach()
        unconstrained = unconstrained.where(used, 0.0).nan_to_num(0.0, 0.0, 0.0).to(weights.dtype)
        covariance = moments.covariance(unconstrained, weights)
        std = covariance.diagonal(0, -2, -1).sqrt()[..., None]
        correlation = (covariance / std / std.mT).nan_to_num(0.0, 0.0, 0.0)
        root = (std * cholesky(correlation + 1e-5 * eye_like(correlation))).nan_to_num(0.0)
        used = used if due is None else used & due[..., None]
        return cls(
            scales, moments.mean(unconstrained, weights), width * root, used, (1 - width**2) ** 0.5
        )

    def __call__(self, x: State, shape: Size) -> State:
        """Expand the ancestors `x` to `shape`, shrink them, and add independent noise to each."""
        parts = {k: v.expand(shape + v.shape[len(shape) :]) for k, v in as_dict(x).items()}
        noise = small_matvec(self.root, torch.randn(*shape, self.mean.shape[-1]))
        start = 0
        for key, scale in self.scales.items():
            unconstrained = scale.unconstrain(parts[key])
            columns = slice(start, start + unconstrained.shape[len(shape) :].numel())
            start = columns.stop
            mean = self.mean[..., columns]
            moved = mean + self.shrink * (_flat(unconstrained, shape) - mean) + noise[..., columns]
            new = scale.constrain(parts[key], moved.reshape(unconstrained.shape))
            used = self.used[..., columns].all(-1).expand(shape)
            parts[key] = torch.where(pad_right(used, new.dim()), new, parts[key])
        return parts.get(None, parts)


def _initial_distributions(model: BoundModel, step: Step) -> State:
    """Return the initial distribution of each part of the state, or its value if it has none."""
    with model.separate_checks():
        initial = model.prior(None, step).parts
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
