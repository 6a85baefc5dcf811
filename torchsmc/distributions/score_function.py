"""Score-function (REINFORCE) terms for the draws that a simulator makes itself.

No gradient passes through such a draw. The gradient of an expectation over the draw is the expected
gradient of the integrand, plus the expected integrand times the gradient of the draw's log density
(Williams, 1992). That log density is therefore accumulated for each particle.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps

import torch
import torch.distributions as dist
from torch import Size, Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..tensors.context import set_variable
from ..tensors.global_lock import override_global
from ..tensors.pytree import requires_grad
from .counts import log_power, log_probabilities
from .densities import log_density
from .families import family_of
from .point_masses import UNIT_MASS, has_point_mass, reparameterise_point_masses
from .supports import support_depends_on_parameters

_Samplers = dict[type[Distribution], Callable[..., Tensor]]


class ScoreAccumulator:
    """Sums the log densities of the draws for each particle, for the sake of their gradient.

    Attributes:
        total: The sum, of shape `particle_shape`, or None if no draw has a gradient.
        is_partial: Whether a draw was left out, because it had no density or could not be assigned
            to a particle.
    """

    def __init__(self, particle_shape: Size) -> None:
        self.particle_shape = particle_shape
        self.total: Tensor | None = None
        self.is_partial = False

    def add(self, distribution: Distribution, value: Tensor) -> None:
        """Add the log density of a draw from `distribution`."""
        if not distribution.event_shape.numel():  # The empty value of `pyro.factor` is no draw.
            return
        try:
            terms = _score_terms(distribution, value.detach().clone())
        except NotImplementedError:
            self.is_partial = True
            return
        terms = terms.expand(value.shape[: value.dim() - len(distribution.event_shape)])
        dims = len(self.particle_shape)
        sample_dims = terms.dim() - len(distribution.batch_shape)
        if sample_dims and distribution.batch_shape[:dims] == self.particle_shape:
            terms = terms.sum(tuple(range(sample_dims)))
        if terms.shape[:dims] != self.particle_shape:
            self.is_partial = True
            return
        terms = terms.flatten(dims).sum(-1) if terms.dim() > dims else terms
        self.total = terms if self.total is None else self.total + terms


def _score_terms(distribution: Distribution, value: Tensor) -> Tensor:
    """Return the log density of a draw, up to terms that have no gradient.

    For a binomial count those are most of the work, and a simulator makes many such draws a step.
    """
    if isinstance(distribution, dist.Binomial):
        trials = distribution.total_count.detach()  # Their number has no derivative.
        if family_of(distribution) is dist.Binomial:
            log_p, log_q = log_probabilities(distribution)
            return log_power(value, log_p) + log_power(trials - value, log_q)
        distribution = copy.copy(distribution)
        distribution.total_count = trials
    return log_density(distribution, value, None, UNIT_MASS)


_SCORES: ContextVar[ScoreAccumulator | None] = ContextVar("scores", default=None)
_IS_SCORED_BY_CALLER = ContextVar("scored by caller", default=False)


@contextmanager
def accumulate_scores(particle_shape: Size) -> Iterator[ScoreAccumulator]:
    """Accumulate the log densities of the draws made inside the block.

    This covers `Distribution.sample` and functions such as `torch.poisson`.
    """
    scores = ScoreAccumulator(particle_shape)
    originals = _sample_methods()
    scored = {kind: _with_scoring(sample) for kind, sample in originals.items()}
    scoring = override_global(lambda: originals, _set_sample_methods, scored)
    with set_variable(_SCORES, scores), scoring, _ScoringMode():
        yield scores


def lost_gradient_message(methods: Iterable[str]) -> str:
    """Return the warning for methods that make draws with neither a gradient nor a score."""
    return (
        f"{' and '.join(sorted(methods))} draws inside itself with no gradient, so the gradient of "
        "the log-likelihood leaves those draws out. Use rsample, return a distribution, or work "
        "under torch.no_grad()."
    )


def draw_scored_by_caller(draw: Callable[[], Tensor]) -> Tensor:
    """Return `draw()` without accumulating its log density, which the caller accounts for."""
    token = _IS_SCORED_BY_CALLER.set(True)
    try:
        return draw()
    finally:
        _IS_SCORED_BY_CALLER.reset(token)


def is_scored_by_caller() -> bool:
    """Return whether the draw in progress is one whose score the caller accounts for."""
    return _IS_SCORED_BY_CALLER.get()


def draw_with_score(distribution: Distribution, draw: Callable[[], Tensor]) -> Tensor:
    """Return `draw()`, a draw from `distribution`, and add its log density to any accumulator."""
    if (scores := _active_accumulator(distribution)) is None:
        return draw()

    def scored() -> Tensor:
        value = draw().detach()
        scores.add(distribution, value)
        return reparameterise_point_masses(distribution, value)

    return draw_scored_by_caller(scored)


def _active_accumulator(given: object) -> ScoreAccumulator | None:
    """Return the accumulator, if one is active and the parameters `given` need a gradient."""
    scores = _SCORES.get()
    if scores is None or is_scored_by_caller() or not torch.is_grad_enabled():
        return None
    return scores if requires_grad(given) else None


def _sample_methods() -> _Samplers:
    """Return the `sample` method of every distribution class that defines one.

    These must be wrapped, because `sample` turns gradients off before it calls a sampler.
    """
    found: _Samplers = {}
    pending = [Distribution]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if "sample" in vars(kind):
            found[kind] = vars(kind)["sample"]
    return found


def _set_sample_methods(samplers: _Samplers) -> None:
    for kind, sample in samplers.items():
        kind.sample = sample  # type: ignore[method-assign]


def _with_scoring(original: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a `sample` method so that its draws are scored."""

    @wraps(original)
    def sample(distribution: Distribution, *args: Size, **kwargs: Size) -> Tensor:
        if _active_accumulator(distribution) and _needs_rsample(distribution):
            return draw_scored_by_caller(lambda: distribution.rsample(*args, **kwargs))
        return draw_with_score(distribution, lambda: original(distribution, *args, **kwargs))

    return sample


def _needs_rsample(distribution: Distribution) -> bool:
    """Return whether to reparameterise a draw, because its score would miss part of the gradient.

    A score does not account for a point mass, or for a support that moves with the parameters.
    """
    if not distribution.has_rsample:
        return False
    return support_depends_on_parameters(distribution) or has_point_mass(distribution)


def _normal(mean: Tensor, std: Tensor | float = 1.0, *_: object, **__: object) -> Distribution:
    return dist.Normal(mean, std)


def _bernoulli(input: Tensor, p: float | None = None, **_: object) -> Distribution | None:
    return dist.Bernoulli(input) if p is None else None


def _multinomial(
    input: Tensor, num_samples: int, replacement: bool = False, **_: object
) -> Distribution | None:
    return dist.Categorical(input[..., None, :]) if replacement or num_samples == 1 else None


_DISTRIBUTION_OF: dict[str, Callable[..., Distribution | None]] = {
    "normal": _normal,
    "bernoulli": _bernoulli,
    "multinomial": _multinomial,
    "poisson": lambda input, *_, **__: dist.Poisson(input),
    "binomial": lambda count, prob, *_, **__: dist.Binomial(count, prob),
}


class _ScoringMode(TorchFunctionMode):
    """Scores the draws of PyTorch's sampling functions, such as `torch.poisson`."""

    def __torch_function__(
        self,
        func: Callable[..., Tensor],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        given = kwargs or {}
        build = _DISTRIBUTION_OF.get(getattr(func, "__name__", ""))
        distribution = (
            build(*args, **given) if build and _active_accumulator((args, given)) else None
        )
        if distribution is None:
            return func(*args, **given)
        return draw_with_score(distribution, lambda: func(*args, **given))
