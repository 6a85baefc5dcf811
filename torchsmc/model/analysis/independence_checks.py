"""Finds the methods that mix particles or batch elements, or change from call to call.

Some particles are replaced by copies of another, under fixed random numbers. The results for the
rest must not change. What may be meant gets a warning, and a mistake in the shapes an error.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import PROPAGATION_METHODS
from ...distributions.families import is_distribution
from ...distributions.noise_replay import draw_recorder, recorded_draws
from ...distributions.rough_samplers import NoRejectionSampling
from ...errors import ModelError
from ...tensors.particles import tree_where
from ...tensors.pytree import State, iter_tensors, leaves, tree_map
from ...tensors.rng_streams import new_stream, rng_state_bytes, use_stream
from .dry_run import DryRun, ShapeError, result_or_error
from .population import Population
from .rounding import moment

_STREAM = new_stream(1, "probe")


class _Outcome(NamedTuple):
    """What one call of a method gave.

    Attributes:
        values: All its numbers for each particle, `(N, *batch, -1)`, or None if the call failed.
        rng_state: The random state afterwards, or None for a method that does not draw.
        draws_for_all: Whether each draw had numbers for all the particles. If a mask picks the
            particles that get one, the others decide which number a particle gets, although they
            do not change its distribution.
    """

    values: Tensor | None
    rng_state: object = None
    draws_for_all: bool = True


def check_reductions(dry_run: DryRun, population: Callable[[], Population]) -> None:
    """Raise if a method that draws nothing takes the batch for a vector, or reduces the particles.

    The `population` is made only if the shapes leave room for one of these mistakes.
    """
    signature, batch = dry_run.signature, dry_run.signature.batch
    batched = tree_map(lambda x, part: x.numel() > part.shape.numel(), dry_run.x, signature.state)
    for method in ["likelihood", "transition"] if signature.complete else ["likelihood"]:
        spec = signature.scripts.get(method)
        if method in signature.random or (spec and spec.read):
            continue
        if any(leaves(batched)) and _mixes_batch(population(), method):
            problem = (
                f"{method} mixes the elements of the batch {tuple(batch)}, which are separate "
                f"filters; initial declares {dry_run.describe(batch)} with that batch shape"
            )
        elif method in dry_run.without_particle_dim and _reduces(population(), method):
            problem = f"{method} reduces over the particles, as a sum or norm without dim=-1 does"
        else:
            continue
        raise ModelError(str(ShapeError(problem)))


def _mixes_batch(population: Population, method: str) -> bool:
    """Return whether another state for one batch element changes another element's mean."""
    batch = population.shape[1:]

    def means_for(x: State) -> Iterator[Tensor]:
        for part in _distributions(population, method, x):
            if (mean := moment(part, "mean")) is not None:
                yield mean.expand(batch + Size(part.event_shape)).reshape(*batch, -1)

    lowest, highest, _ = population.extremes()
    before = list(means_for(lowest))
    for is_swapped in _end_series(batch):
        after = means_for(tree_where(is_swapped, highest, lowest))
        for old, new in zip(before, after, strict=False):
            if not (torch.isclose(old, new, equal_nan=True).all(-1) | is_swapped).all():
                return True
    return False


def _reduces(population: Population, method: str) -> bool:
    """Return whether a result that has no particle dimension depends on the particles."""

    def tensors_for(state: State, count: int) -> Iterator[Tensor]:
        x = tree_map(lambda leaf: leaf.expand(count, *leaf.shape), state)
        return iter_tensors(_distributions(population, method, x))

    lowest, highest, _ = population.extremes()
    pairs = zip(tensors_for(lowest, 2), tensors_for(highest, 3), strict=False)
    return any(a.shape == b.shape and not torch.allclose(a, b, equal_nan=True) for a, b in pairs)


def _distributions(population: Population, method: str, x: State) -> list[Distribution]:
    """Return the distributions that `method` returns for `x`, or none if it raises."""
    returned = result_or_error(lambda: population.call(method, x))
    return [part for part in leaves(returned) if is_distribution(part)]


def check_independence(dry_run: DryRun, population: Population) -> None:
    """Record a warning for each method that mixes particles, and fill in `unrepeatable`."""
    lowest, highest, is_high = population.extremes()
    halves = [(is_high, lowest), (~is_high, highest)]
    for method in dry_run.methods:
        if method == "initial_proposal":
            continue
        experiment = _Experiment(population, method)
        is_changed = any(experiment.changes_the_rest(*half) for half in halves)
        if not (is_changed or experiment.depends_on_count()):
            continue
        if not experiment.is_repeatable():
            dry_run.signature.unrepeatable |= method in PROPAGATION_METHODS
            if experiment.has_shared_noise():
                dry_run.signature.remarks.append(
                    f"{method} changes from call to call, by the same amount for every particle: "
                    "it keeps state, or makes a draw outside PyTorch that all particles share. "
                    "Keep nothing on self, and draw as torch.randn_like(x) does."
                )
        elif experiment.before.draws_for_all:
            masks = (mask.expand(population.shape) for mask in _end_series(population.shape[1:]))
            series = (experiment.changes_the_rest(mask, lowest) for mask in masks)
            what = "the series of the batch" if any(series) else "the particles"
            dry_run.signature.remarks.append(
                f"{method} mixes {what}: changing one particle changes the result for others. Look "
                "for a sum, norm or softmax without dim=-1, or for batch normalisation in training "
                "mode. Unless that is meant, as in a mean-field model, the estimates are wrong."
            )


def check_times_by_unit(dry_run: DryRun, population: Population) -> None:
    """Record a warning for each method in which one unit's times change another unit's result.

    The shapes show that mistake, unless an event has a dimension as long as the number of units.
    """
    signature, units = dry_run.signature, dry_run.step(0).dt.shape
    events = [signature.observation_shape, *(part.shape for part in leaves(signature.state))]
    if units.numel() == 1 or not any(units[0] in event for event in events):
        return
    for method in ("transition", "likelihood"):
        if any(map(_Experiment(population, method).retiming_changes_the_rest, _end_series(units))):
            dry_run.signature.remarks.append(
                f"{method} mixes the units: one unit's times change the result for others, so the "
                "estimates are wrong. step.dt, step.time and step.substep have an entry for each "
                "unit. Beside a vector, write step.dt[..., None]."
            )


def _end_series(batch: Size) -> list[Tensor]:
    """Return the masks of the first series of a batch, and of the last."""
    series = torch.arange(batch.numel()).view(batch)
    return [series == 0, series == batch.numel() - 1]


class _Experiment:
    """Tests whether a method mixes particles, by calling it again with some of them changed."""

    def __init__(self, population: Population, method: str) -> None:
        self._population, self._method = population, method
        self._signature = signature = population.dry_run.signature
        self._draws = method in signature.random or method in signature.scripts
        self.before = self._outcome(population.x)

    def changes_the_rest(self, replaced: Tensor, replacement: State) -> bool:
        """Return whether replacing some particles changes the result for another."""
        after = self._outcome(tree_where(~replaced, self._population.x, replacement))
        differs = self._differs(after)
        return differs is not None and bool((differs & ~replaced).any())

    def retiming_changes_the_rest(self, units: Tensor) -> bool:
        """Return whether changing the times of some units changes the result for another."""
        dry_run = self._population.dry_run
        dry_run.retimed = units
        differs = self._differs(self._outcome(self._population.x))
        dry_run.retimed = None
        return differs is not None and bool((differs & ~units).any()) and self.is_repeatable()

    def depends_on_count(self) -> bool:
        """Return whether the number of particles matters, which even equal particles can show."""
        if self._draws or self._population.is_spread or self.before.values is None:
            return False
        old = self.before.values[:3]
        new = self._outcome(tree_map(lambda x: x[:3], self._population.x)).values
        if new is None or new.shape != old.shape:
            return False
        return not torch.allclose(old, new, 0.01, 0.01, equal_nan=True)

    def is_repeatable(self) -> bool:
        """Return whether a second call gives the same result."""
        differs = self._differs(self._outcome(self._population.x))
        return differs is not None and not differs.any()

    def has_shared_noise(self) -> bool:
        """Return whether a second call shifts the results of equal particles by a common amount."""
        x = tree_map(lambda leaf: leaf[0].expand_as(leaf), self._population.x)
        first, second = self._outcome(x).values, self._outcome(x).values
        if first is None or second is None or first.shape != second.shape:
            return False
        shift = first - second
        return bool(((shift.std(0) < 1e-3 * shift[0].abs()) & (shift[0] % 1 != 0)).any())

    def _differs(self, after: _Outcome) -> Tensor | None:
        """Return which particles' results differ by more than rounding, or None if unknown."""
        (old, old_rng_state, _), (new, new_rng_state, _) = self.before, after
        if old is None or new is None or old.shape != new.shape or old_rng_state != new_rng_state:
            return None
        rounding = 1e-6 * (1 + float(self._population.coordinates.abs().max()))
        return ~torch.isclose(old, new, 1e-5, rounding, equal_nan=True).all(-1)

    def _outcome(self, x: State) -> _Outcome:
        with suppress(Exception):
            return self._call(x)
        return _Outcome(None)

    def _call(self, x: State) -> _Outcome:
        count = len(leaves(x)[0])
        shape, device = (count, *self._signature.batch), self._signature.device
        if not self._draws:
            return _Outcome(_by_particle(self._population.call(self._method, x), shape))
        with use_stream(_STREAM, device), NoRejectionSampling(), draw_recorder() as recorder:
            returned = self._population.call(self._method, x)
            rng_state = rng_state_bytes(device)
        draws = recorded_draws(recorder.calls)
        # A count may stay the same when its rate changes a little, so the rates are compared too.
        arguments = iter_tensors([draw.arguments for draw in draws])
        rates = [x for x in arguments if x.shape[: len(shape)] == shape]
        rates = [x for x in rates if x.shape.count(count) == 1]
        for_all = not any(draw.value.numel() % count for draw in draws)
        return _Outcome(_by_particle((returned, rates), shape), rng_state, for_all)


def _by_particle(tree: object, shape: tuple[int, ...]) -> Tensor | None:
    """Join the tensors in `tree` that have a value for each particle, as `(*shape, -1)`."""
    dims = len(shape)
    own = (x for x in iter_tensors(tree) if x.dim() >= dims and x.shape[0] == shape[0])
    columns = [x.expand(*shape, *x.shape[dims:]).reshape(*shape, -1) for x in own]
    return torch.cat(columns, -1).to(torch.get_default_dtype()) if columns else None
