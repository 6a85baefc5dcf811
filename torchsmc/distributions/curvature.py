"""The slope and the curvature of a log-likelihood, for each particle, by autograd."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.distributions import Distribution, Laplace, Normal

from ..tensors.linalg import cholesky, eye_like, invert_lower, keep_seen
from ..tensors.pytree import unbroadcast
from .densities import log_density
from .density_terms import DensityTerm
from .families import unwrap_independent
from .reparam import GAUSSIANS, HEAVY, small_matvec
from .safe_grad import nan_safe_gradients, only_spares

_ADDITIVE = (
    "Add Sub Rsub Neg Sum Mean Cumsum Clone ToCopy View UnsafeView ReshapeAlias Expand Select "
    "Slice Index Squeeze Unsqueeze Permute Transpose T Stack Cat Unbind Split SplitWithSizes Alias "
    "torch::autograd::Copy"
)
_PRODUCTS = "Mul Mm Bmm Mv Dot Addmm"


class QuadraticExpansion(NamedTuple):
    """A log-likelihood near z, up to a constant.

    Attributes:
        curvature: Minus the Hessian, or a stand-in, and above -I / 2 in any case.
        is_exact: Whether it holds everywhere: the likelihood is Gaussian and linear.
        steps: How many expansions it takes, as a rule, to reach the peak.
    """

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    is_exact: bool
    steps: int


def expand_log_likelihood(
    likelihood: Callable[[Tensor], list[DensityTerm]], z: Tensor, padded: bool
) -> QuadraticExpansion:
    """That of the sum of the terms `likelihood(z)`, at z of shape `(*particles, size)`.

    A Gaussian whose mean alone moves has the curvature of Gauss and Newton, which is never negative
    and takes first derivatives only. So have Student's, Cauchy's and Laplace's laws, each as the
    Gaussian with its slope. Every other has Newton's.

    If `padded`, the parameters of the unseen coordinates may be NaN.
    """
    with local_autograd(), nan_safe_gradients(padded):
        z = z.detach().requires_grad_()
        found, others = [], []
        for term in likelihood(z):
            misses = _whitened(unwrap_independent(term.distribution), z, term.value, term.seen)
            if misses is None or term.scale is not None:
                others.append(term)
            else:
                found.append(_gauss_newton(term, misses, z))
        if others or not found:
            found.append(_newton(others, z))
    return reduce(_added, found)


def _gauss_newton(term: DensityTerm, misses: Tensor, z: Tensor) -> QuadraticExpansion:
    distribution, is_gaussian = term.distribution, _is_plain(unwrap_independent(term.distribution))
    misses = misses.expand(z.shape[:-1] + distribution.event_shape).reshape(*z.shape[:-1], -1)
    is_exact = is_gaussian and _degree(misses, z) < 2
    rows, misses = _jacobian(misses, z), misses.detach()
    curvature = (rows[..., :, None] * rows[..., None, :]).sum(-3)
    slope = -(rows * misses[..., None]).sum(-2)
    value = (
        -0.5 * (misses * misses).sum(-1) if is_gaussian else sum_log_densities([term], z).detach()
    )
    steps = 6 if isinstance(unwrap_independent(distribution), HEAVY) else 4
    return QuadraticExpansion(value, slope, curvature, is_exact, 1 if is_exact else steps)


def _newton(terms: list[DensityTerm], z: Tensor) -> QuadraticExpansion:
    value = sum_log_densities(terms, z)
    slope = _jacobian(value[..., None], z, again=True)[..., 0, :]
    bend = -_jacobian(slope, z)
    slope = slope.detach()
    convex = cholesky(bend + 0.5 * eye_like(bend))[..., -1:, -1:].isnan()
    bend = torch.where(convex, 0.5 * slope[..., :, None] * slope[..., None, :], bend)
    return QuadraticExpansion(value.detach(), slope, bend, False, 6)


def _added(one: QuadraticExpansion, other: QuadraticExpansion) -> QuadraticExpansion:
    return QuadraticExpansion(
        one.value + other.value,
        one.gradient + other.gradient,
        one.curvature + other.curvature,
        one.is_exact and other.is_exact,
        max(one.steps, other.steps),
    )


def sum_log_densities(terms: list[DensityTerm], z: Tensor) -> Tensor:
    """The sum of some terms, for each particle of `z`."""
    logs = [term.scaled(log_density(term.distribution, term.value, term.seen)) for term in terms]
    return (reduce(torch.add, logs) if logs else z.new_zeros(())).expand(z.shape[:-1])


@contextmanager
def local_autograd() -> Iterator[None]:
    """On this thread, where a trace can follow, and apart from any checkpoint around it."""
    own: AbstractContextManager[None] = nullcontext()
    if torch.is_grad_enabled():
        own = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
    with own, torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
        yield


def _whitened(
    distribution: Distribution, z: Tensor, y: Tensor, seen: Tensor | None
) -> Tensor | None:
    """How far the mean misses y, in independent standard units, if only the mean depends on z."""
    if not isinstance(distribution, (Normal, *HEAVY, *GAUSSIANS)):
        return None
    scale = (
        unbroadcast(distribution.scale_tril, 2)
        if isinstance(distribution, GAUSSIANS)
        else distribution.scale
    )
    if _degree(scale, z):
        return None
    misses = distribution.loc - y
    if isinstance(distribution, HEAVY):
        gap, df = misses.detach() / scale, getattr(distribution, "df", 1)
        spread = gap.abs() if isinstance(distribution, Laplace) else (df + gap * gap) / (df + 1)
        scale = (scale * spread.clamp(min=2).sqrt()).detach()
    elif not _is_plain(distribution):  # It may measure a miss in its own way, as round a circle.
        if not isinstance(distribution, Normal) or not distribution.loc.requires_grad:
            return None
        own = log_density(distribution, y)
        (score,) = torch.autograd.grad(
            own, distribution.loc, torch.ones_like(own), retain_graph=True
        )
        misses = misses - misses.detach() - score * scale.detach() ** 2
    misses = misses if seen is None else misses.where(seen, 0.0)
    if not isinstance(distribution, GAUSSIANS):
        return misses / (scale if seen is None else scale.where(seen, 1.0))
    if seen is not None:
        scale = cholesky(keep_seen(unbroadcast(distribution.covariance_matrix, 2), seen))
    return small_matvec(invert_lower(scale), misses)


def _is_plain(distribution: Distribution) -> bool:
    return any(type(distribution).log_prob is kind.log_prob for kind in (Normal, *GAUSSIANS))


def _jacobian(values: Tensor, z: Tensor, again: bool = False) -> Tensor:
    """`(*particles, values, size)`. Particles do not mix, so one pass gives a row for all."""

    def row(value: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(z)
        options = {"retain_graph": True, "create_graph": again, "materialize_grads": True}
        return torch.autograd.grad(value, z, torch.ones_like(value), **options)[0]

    return torch.stack([row(values[..., i]) for i in range(values.shape[-1])], -2)


def _degree(value: Tensor, z: Tensor) -> int:
    """By autograd's graph: 0 if it does not depend on z, 1 if surely linear in it, else 2."""
    degrees: dict[Node | None, int] = {None: 0}
    pending: list[Node | None] = [value.grad_fn]
    while pending:
        node = pending[-1]
        inputs = (
            [] if node is None or node in degrees else [pair[0] for pair in node.next_functions]
        )
        if waiting := [x for x in inputs if x not in degrees]:
            pending += waiting
            continue
        if pending.pop() in degrees or node is None:
            continue
        name, found = node.name().partition("Backward")[0], [degrees[x] for x in inputs]
        if not any(found):
            degrees[node] = int(getattr(node, "variable", None) is z)
        elif (
            name in _ADDITIVE.split() or only_spares(node) or (name == "Div" and not any(found[1:]))
        ):
            degrees[node] = max(found)
        elif name == "Addcmul":
            degrees[node] = min(max(found[0], sum(found[1:])), 2)
        else:
            degrees[node] = min(sum(found), 2) if name in _PRODUCTS.split() else 2
    return degrees[value.grad_fn]
