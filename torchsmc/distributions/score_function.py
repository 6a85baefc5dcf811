"""The scores of the draws that a simulator makes itself, through which no gradient passes.

The gradient of an expectation over such a draw is that of the integrand plus the integrand times
the gradient of the draw's log density (Williams, 1992). So that density is kept for each particle.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps

import torch
import torch.distributions as dist
from torch import Size, Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..tensors.global_lock import override_global
from ..tensors.pytree import requires_grad
from .densities import log_density
from .point_masses import UNIT_MASS, has_point_mass, reparameterise_point_masses
from .supports import support_depends_on_parameters

_Samplers = dict[type[Distribution], Callable[..., Tensor]]


class ScoreAccumulator:
    """Gathers the log densities of the draws for particles of shape `lead`.

    Attributes:
        total: Their sum, or None if none has a gradient.
        is_partial: Whether a draw had no density, or no telling which particle it belongs to.
    """

    def __init__(self, lead: Size) -> None:
        self.lead = lead
        self.total: Tensor | None = None
        self.is_partial = False

    def add(self, distribution: Distribution, value: Tensor) -> None:
        """Count a draw from `distribution`."""
        if isinstance(distribution, dist.Binomial):  # A number of trials has no slope.
            distribution = copy.copy(distribution)
            distribution.total_count = distribution.total_count.detach()
        try:
            terms = log_density(distribution, value.detach().clone(), None, UNIT_MASS)
        except NotImplementedError:
            self.is_partial = True
            return
        terms = terms.expand(value.shape[: value.dim() - len(distribution.event_shape)])
        dims, repeats = len(self.lead), terms.dim() - len(distribution.batch_shape)
        if repeats and distribution.batch_shape[:dims] == self.lead:
            terms = terms.sum(tuple(range(repeats)))
        if terms.shape[:dims] != self.lead:
            self.is_partial = True
            return
        terms = terms.flatten(dims).sum(-1) if terms.dim() > dims else terms
        self.total = terms if self.total is None else self.total + terms


_SCORES: ContextVar[ScoreAccumulator | None] = ContextVar("scores", default=None)
_IS_COUNTED = ContextVar("counted", default=False)


@contextmanager
def accumulate_scores(lead: Size) -> Iterator[ScoreAccumulator]:
    """A block whose draws are scored, be they by `sample` or by PyTorch's functions."""
    scores = ScoreAccumulator(lead)
    token = _SCORES.set(scores)
    own = _samplers()
    scored = {kind: _scored(sample) for kind, sample in own.items()}
    try:
        with override_global(lambda: own, _install, scored), _Functions():
            yield scores
    finally:
        _SCORES.reset(token)


def draw_scored_by_caller(draw: Callable[[], Tensor]) -> Tensor:
    """`draw()`, whose score is the caller's to count."""
    token = _IS_COUNTED.set(True)
    try:
        return draw()
    finally:
        _IS_COUNTED.reset(token)


def is_scored_by_caller() -> bool:
    """Whether a draw is under way whose score is not lost."""
    return _IS_COUNTED.get()


def draw_with_score(distribution: Distribution, draw: Callable[[], Tensor]) -> Tensor:
    """`draw()`, a draw from `distribution` with no gradient, scored if that is being done."""
    if (scores := _listening(distribution)) is None:
        return draw()

    def scored() -> Tensor:
        value = draw().detach()
        scores.add(distribution, value)
        return reparameterise_point_masses(distribution, value)

    return draw_scored_by_caller(scored)


def _listening(given: object) -> ScoreAccumulator | None:
    scores = _SCORES.get()
    if scores is None or is_scored_by_caller() or not torch.is_grad_enabled():
        return None
    return scores if requires_grad(given) else None


def _samplers() -> _Samplers:
    """`sample` turns gradients off before it draws, so it has to be met at the door."""
    found: _Samplers = {}
    pending = [Distribution]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if "sample" in vars(kind):
            found[kind] = vars(kind)["sample"]
    return found


def _install(samplers: _Samplers) -> None:
    for kind, sample in samplers.items():
        kind.sample = sample  # type: ignore[method-assign]


def _scored(original: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @wraps(original)
    def sample(distribution: Distribution, *args: Size, **kwargs: Size) -> Tensor:
        if (
            _listening(distribution)
            and distribution.has_rsample
            and (support_depends_on_parameters(distribution) or has_point_mass(distribution))
        ):
            return draw_scored_by_caller(
                lambda: distribution.rsample(*args, **kwargs)
            )  # A score would miss the edge.
        return draw_with_score(distribution, lambda: original(distribution, *args, **kwargs))

    return sample


def _normal(mean: Tensor, std: Tensor | float = 1.0, *_: object, **__: object) -> Distribution:
    return dist.Normal(mean, std)


def _bernoulli(input: Tensor, p: float | None = None, **_: object) -> Distribution | None:
    return dist.Bernoulli(input) if p is None else None


def _multinomial(
    input: Tensor, num_samples: int, replacement: bool = False, **_: object
) -> Distribution | None:
    return dist.Categorical(input[..., None, :]) if replacement or num_samples == 1 else None


_LAWS: dict[str, Callable[..., Distribution | None]] = {
    "normal": _normal,
    "bernoulli": _bernoulli,
    "multinomial": _multinomial,
    "poisson": lambda input, *_, **__: dist.Poisson(input),
    "binomial": lambda count, prob, *_, **__: dist.Binomial(count, prob),
}


class _Functions(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., Tensor],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        given = kwargs or {}
        law_of = _LAWS.get(getattr(func, "__name__", ""))
        distribution = law_of(*args, **given) if law_of and _listening((args, given)) else None
        if distribution is None:
            return func(*args, **given)
        return draw_with_score(distribution, lambda: func(*args, **given))
