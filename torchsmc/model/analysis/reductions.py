"""Raises if a method reduces over the particles, or takes the batch for a vector."""

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...distributions.families import is_distribution
from ...errors import ModelError
from ...tensors.particles import tree_where
from ...tensors.pytree import State, iter_tensors, leaves, tree_map
from .dry_run import DryRun, ShapeError, result_or_error
from .population import Population, initial_population, spread_out
from .rounding import moment


def check_reductions(dry_run: DryRun) -> None:
    """Check each method that draws nothing, if its shapes leave room for one of these mistakes."""
    signature = dry_run.signature
    batched = tree_map(lambda x, part: x.numel() > part.shape.numel(), dry_run.x, signature.state)
    population = None
    for method in ["likelihood", "transition"] if signature.complete else ["likelihood"]:
        spec = signature.scripts.get(method)
        if method in signature.random or (spec and spec.read):
            continue
        checks = [_check_batch_independent] if any(leaves(batched)) else []
        checks += [_check_not_reduced] if method in dry_run.without_particle_dim else []
        for check in checks:
            population = population or spread_out(dry_run, initial_population(dry_run))
            check(dry_run, method, population)


def _check_not_reduced(dry_run: DryRun, method: str, population: Population) -> None:
    """Raise if a result that has no particle dimension depends on the particles."""

    def tensors_for(state: State, count: int) -> list[Tensor]:
        x = tree_map(lambda leaf: leaf.expand(count, *leaf.shape), state)
        return list(iter_tensors(_distributions(dry_run, method, population, x)))

    lowest, highest, _ = population.extremes()
    for old, new in zip(tensors_for(lowest, 2), tensors_for(highest, 3), strict=False):
        if old.shape == new.shape and not torch.allclose(old, new, equal_nan=True):
            problem = f"{method} reduces over the particles, as a sum or norm without dim=-1 does"
            raise ModelError(str(ShapeError(problem)))


def _check_batch_independent(dry_run: DryRun, method: str, population: Population) -> None:
    """Raise if another state for one batch element changes another element's distribution."""
    batch = dry_run.signature.batch

    def means_for(x: State) -> list[Tensor]:
        means = []
        for part in _distributions(dry_run, method, population, x):
            if (mean := moment(part, "mean")) is not None:
                means.append(mean.expand(batch + Size(part.event_shape)).reshape(batch.numel(), -1))
        return means

    lowest, highest, _ = population.extremes()
    before = means_for(lowest)
    for element in (0, batch.numel() - 1):
        is_swapped = torch.arange(batch.numel()) == element
        after = means_for(tree_where(is_swapped.view(batch), highest, lowest))
        for old, new in zip(before, after, strict=False):
            if not (torch.isclose(old, new, equal_nan=True).all(-1) | is_swapped).all():
                problem = (
                    f"{method} mixes the elements of the batch {tuple(batch)}, which are separate "
                    f"filters; initial declares {dry_run.describe(batch)} with that batch shape"
                )
                raise ModelError(str(ShapeError(problem)))


def _distributions(
    dry_run: DryRun, method: str, population: Population, x: State
) -> list[Distribution]:
    """Return the distributions that `method` returns for `x`, or none if it raises."""
    returned = result_or_error(lambda: population.call(dry_run, method, x))
    return [part for part in leaves(returned) if is_distribution(part)]
