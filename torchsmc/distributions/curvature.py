"""The gradient and the curvature of a log-likelihood at each particle, by autograd."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.distributions import Distribution, Laplace, Normal

from ..tensors.linalg import cholesky, eye_like, invert_lower, keep_seen
from ..tensors.shapes import unbroadcast
from .densities import log_density
from .density_terms import DensityTerm
from .families import GAUSSIANS, has_gaussian_density, unwrap_independent
from .reparam import HEAVY_TAILED, small_matvec
from .safe_grad import is_nan_guard, nan_safe_gradients

_LINEAR_NODES = (
    "Add Sub Rsub Neg Sum Mean Cumsum Clone ToCopy View UnsafeView ReshapeAlias Expand Select "
    "Slice Index Squeeze Unsqueeze Permute Transpose T Stack Cat Unbind Split SplitWithSizes Alias "
    "torch::autograd::Copy"
)
_PRODUCT_NODES = "Mul Mm Bmm Mv Dot Addmm"


class QuadraticExpansion(NamedTuple):
    """The second-order expansion of a log-likelihood at z, up to a constant.

    Attributes:
        curvature: Minus the Hessian, or an approximation of it. It always exceeds -I / 2.
        is_exact: Whether the expansion holds for all z, as for a linear Gaussian likelihood.
        steps: How many Newton iterations are usually needed to reach the mode.
    """

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    is_exact: bool
    steps: int


def expand_log_likelihood(
    likelihood: Callable[[Tensor], list[DensityTerm]], z: Tensor, padded: bool
) -> QuadraticExpansion:
    """Expand the sum of the terms `likelihood(z)` at z, of shape `(*particles, size)`.

    A Gaussian term in which only the mean depends on z gets the Gauss-Newton curvature, which is
    never negative and needs only first derivatives. So does a Student's t, Cauchy or Laplace term,
    through the Gaussian that has the same gradient. Every other term gets its exact Hessian.

    `padded` says that the parameters of unobserved coordinates may be NaN.
    """
    with local_autograd(), nan_safe_gradients(padded):
        z = z.detach().requires_grad_()
        expansions, newton_terms = [], []
        for term in likelihood(z):
            base = unwrap_independent(term.distribution)
            residuals = _whitened_residuals(base, z, term.value, term.seen)
            if residuals is None or term.scale is not None:
                newton_terms.append(term)
            else:
                expansions.append(_gauss_newton(term, residuals, z))
        if newton_terms or not expansions:
            expansions.append(_newton(newton_terms, z))
    return reduce(_add_expansions, expansions)


def _gauss_newton(term: DensityTerm, residuals: Tensor, z: Tensor) -> QuadraticExpansion:
    """Return the Gauss-Newton expansion of a term, from its whitened residuals."""
    base = unwrap_independent(term.distribution)
    is_gaussian = has_gaussian_density(base)
    residuals = residuals.expand(z.shape[:-1] + term.distribution.event_shape)
    residuals = residuals.reshape(*z.shape[:-1], -1)
    is_exact = is_gaussian and _polynomial_degree(residuals, z) < 2
    jacobian = _jacobian(residuals, z)
    residuals = residuals.detach()
    curvature = (jacobian[..., :, None] * jacobian[..., None, :]).sum(-3)
    gradient = -(jacobian * residuals[..., None]).sum(-2)
    if is_gaussian:
        value = -0.5 * (residuals * residuals).sum(-1)
    else:
        value = sum_log_densities([term], z).detach()
    steps = 6 if isinstance(base, HEAVY_TAILED) else 4
    return QuadraticExpansion(value, gradient, curvature, is_exact, 1 if is_exact else steps)


def _newton(terms: list[DensityTerm], z: Tensor) -> QuadraticExpansion:
    """Return the expansion of a sum of terms with its exact Hessian.

    Where minus the Hessian does not exceed -I / 2, use half the outer product of the gradient.
    """
    value = sum_log_densities(terms, z)
    gradient = _jacobian(value[..., None], z, create_graph=True)[..., 0, :]
    curvature = -_jacobian(gradient, z)
    gradient = gradient.detach()
    convex = cholesky(curvature + 0.5 * eye_like(curvature))[..., -1:, -1:].isnan()
    fallback = 0.5 * gradient[..., :, None] * gradient[..., None, :]
    curvature = torch.where(convex, fallback, curvature)
    return QuadraticExpansion(value.detach(), gradient, curvature, False, 6)


def _add_expansions(one: QuadraticExpansion, other: QuadraticExpansion) -> QuadraticExpansion:
    return QuadraticExpansion(
        one.value + other.value,
        one.gradient + other.gradient,
        one.curvature + other.curvature,
        one.is_exact and other.is_exact,
        max(one.steps, other.steps),
    )


def sum_log_densities(terms: list[DensityTerm], z: Tensor) -> Tensor:
    """Return the sum of the terms, for each particle of `z`."""
    logs = [term.scaled(log_density(term.distribution, term.value, term.seen)) for term in terms]
    return (reduce(torch.add, logs) if logs else z.new_zeros(())).expand(z.shape[:-1])


@contextmanager
def local_autograd() -> Iterator[None]:
    """Enable autograd on this thread only, and isolate it from any enclosing checkpointing.

    A tracer can follow a backward pass only if the pass runs on the tracer's thread.
    """
    hooks: AbstractContextManager[None] = nullcontext()
    if torch.is_grad_enabled():
        hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
    with hooks, torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
        yield


def _whitened_residuals(
    distribution: Distribution, z: Tensor, y: Tensor, seen: Tensor | None
) -> Tensor | None:
    """Return mean - y in independent standard units, or None if Gauss-Newton does not apply.

    It applies to Gaussian and heavy-tailed distributions in which only the mean depends on z.
    """
    if not isinstance(distribution, (Normal, *HEAVY_TAILED, *GAUSSIANS)):
        return None
    if isinstance(distribution, GAUSSIANS):
        scale = unbroadcast(distribution.scale_tril, 2)
    else:
        scale = distribution.scale
    if _polynomial_degree(scale, z):
        return None
    residuals = distribution.loc - y
    if isinstance(distribution, HEAVY_TAILED):
        standardised = residuals.detach() / scale
        if isinstance(distribution, Laplace):
            variance_factor = standardised.abs()
        else:
            df = getattr(distribution, "df", 1)
            variance_factor = (df + standardised * standardised) / (df + 1)
        scale = (scale * variance_factor.clamp(min=2).sqrt()).detach()
    elif not has_gaussian_density(distribution):
        # A subclass may define the residual differently, as on a circle. Recover it from the score.
        if not isinstance(distribution, Normal) or not distribution.loc.requires_grad:
            return None
        log_prob = log_density(distribution, y)
        (score,) = torch.autograd.grad(
            log_prob, distribution.loc, torch.ones_like(log_prob), retain_graph=True
        )
        residuals = residuals - residuals.detach() - score * scale.detach() ** 2
    residuals = residuals if seen is None else residuals.where(seen, 0.0)
    if not isinstance(distribution, GAUSSIANS):
        return residuals / (scale if seen is None else scale.where(seen, 1.0))
    if seen is not None:
        scale = cholesky(keep_seen(unbroadcast(distribution.covariance_matrix, 2), seen))
    return small_matvec(invert_lower(scale), residuals)


def _jacobian(values: Tensor, z: Tensor, create_graph: bool = False) -> Tensor:
    """Return the Jacobian of `values` with respect to z: `(*particles, values, size)`.

    Particles do not interact, so one backward pass gives one row for every particle.
    """

    def row(value: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(z)
        options = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
        return torch.autograd.grad(value, z, torch.ones_like(value), **options)[0]

    return torch.stack([row(values[..., i]) for i in range(values.shape[-1])], -2)


def _polynomial_degree(value: Tensor, z: Tensor) -> int:
    """Return 0 if `value` does not depend on z, 1 if it is certainly linear in z, and else 2.

    The degree is read from the autograd graph, from the leaves upwards.
    """
    degrees: dict[Node | None, int] = {None: 0}
    pending: list[Node | None] = [value.grad_fn]
    while pending:
        node = pending[-1]
        if node is None or node in degrees:
            pending.pop()
            continue
        inputs = [function for function, _ in node.next_functions]
        if waiting := [x for x in inputs if x not in degrees]:
            pending += waiting
        else:
            degrees[node] = _node_degree(node, [degrees[x] for x in inputs], z)
    return degrees[value.grad_fn]


def _node_degree(node: Node, input_degrees: list[int], z: Tensor) -> int:
    """Return the degree in z of one autograd node, given the degrees of its inputs."""
    if not any(input_degrees):
        return int(getattr(node, "variable", None) is z)
    name = node.name().partition("Backward")[0]
    divides_by_constant = name == "Div" and not any(input_degrees[1:])
    if name in _LINEAR_NODES.split() or is_nan_guard(node) or divides_by_constant:
        return max(input_degrees)
    if name == "Addcmul":
        return min(max(input_degrees[0], sum(input_degrees[1:])), 2)
    return min(sum(input_degrees), 2) if name in _PRODUCT_NODES.split() else 2
