"""Warns if a method mixes particles, or changes from call to call.

Some particles are replaced by copies of another, under fixed random numbers. The results for the
rest must not change.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.signature import PROPAGATION_METHODS
from ...distributions.noise_replay import draw_recorder, recorded_draws
from ...distributions.rough_samplers import NoRejectionSampling
from ...tensors.particles import tree_where
from ...tensors.pytree import State, iter_tensors, tree_map
from ...tensors.rng_streams import new_stream, rng_state_bytes, use_stream
from .dry_run import DryRun, result_or_error
from .population import Population

_STREAM = new_stream(1, "probe")


class _Outcome(NamedTuple):
    """What one call of a method gave.

    Attributes:
        tensors: Its results, and the parameters of its draws, each `(*population.shape, -1)`.
        rng_state: The random state afterwards, or None for a method that does not draw.
        is_aligned: Whether each draw had numbers for all particles. If a mask picks those that get
            one, a particle's number depends on the others, although its distribution does not.
    """

    tensors: list[Tensor]
    rng_state: object = None
    is_aligned: bool = True


def check_independence(dry_run: DryRun, population: Population) -> None:
    """Record a warning for each method that mixes particles, and fill in `unrepeatable`."""
    lowest, highest, is_high = population.extremes()
    halves = [(is_high, lowest), (~is_high, highest)]
    for method in dry_run.methods:
        if method == "initial_proposal":
            continue
        experiment = _Experiment(dry_run, method, population)
        if not (any(experiment.changes_the_rest(*x) for x in halves) or experiment.counts()):
            continue
        if not experiment.is_repeatable():
            dry_run.signature.unrepeatable |= method in PROPAGATION_METHODS
            if experiment.has_shared_noise():
                dry_run.signature.remarks.append(
                    f"{method} changes from call to call, by the same amount for every particle: "
                    "it keeps state, or makes a draw outside PyTorch that all particles share. "
                    "Keep nothing on self, and draw as torch.randn_like(x) does."
                )
        elif experiment.before.is_aligned:
            series = (experiment.changes_the_rest(mask, lowest) for mask in _end_series(is_high))
            what = "the series of the batch" if any(series) else "the particles"
            dry_run.signature.remarks.append(
                f"{method} mixes {what}: changing one particle changes the result for others. Look "
                "for a sum, norm or softmax without dim=-1, or for batch normalisation in training "
                "mode. Unless that is meant, as in a mean-field model, the estimates are wrong."
            )


def _end_series(like: Tensor) -> Iterator[Tensor]:
    """Yield the masks of all the particles of the first series of a batch, and of the last."""
    series = torch.arange(like[0].numel()).view(like[0].shape).expand_as(like)
    yield series == 0
    yield series == like[0].numel() - 1


class _Experiment:
    """Compares a method's outcome for a population with its outcomes for other particles."""

    def __init__(self, dry_run: DryRun, method: str, population: Population) -> None:
        self._dry_run, self._method, self._population = dry_run, method, population
        self._draws = method in dry_run.signature.random or method in dry_run.signature.scripts
        self._rounding = 1e-6 * (1 + float(population.coordinates().abs().max()))
        self.before = self._outcome(population.x)

    def changes_the_rest(self, replaced: Tensor, replacement: State) -> bool:
        """Return whether replacing some particles changes the result for another."""
        after = self._outcome(tree_where(~replaced, self._population.x, replacement))
        differs = self._differs(after)
        return differs is not None and bool((differs & ~replaced).any())

    def counts(self) -> bool:
        """Return whether the number of particles matters, which equal ones can show too."""
        if self._draws or self._population.is_spread():
            return False
        fewer = self._outcome(tree_map(lambda x: x[:3], self._population.x), 3)
        pairs = zip(self.before.tensors, fewer.tensors, strict=False)
        return len(fewer.tensors) == len(self.before.tensors) and any(
            a.shape[1:] == b.shape[1:] and not torch.allclose(a[:3], b, 0.01, 0.01, equal_nan=True)
            for a, b in pairs
        )

    def is_repeatable(self) -> bool:
        """Return whether a second call gives the same result."""
        differs = self._differs(self._outcome(self._population.x))
        return differs is not None and not differs.any()

    def has_shared_noise(self) -> bool:
        """Return whether a second call shifts the results of equal particles by a common amount."""
        x = tree_map(lambda leaf: leaf[0].expand_as(leaf), self._population.x)
        pairs = zip(self._outcome(x).tensors, self._outcome(x).tensors, strict=False)
        changes = (a - b for a, b in pairs if a.is_floating_point())
        return any(((d.std(0) < 1e-3 * d[0].abs()) & (d[0] != d[0].round())).any() for d in changes)

    def _differs(self, after: _Outcome) -> Tensor | None:
        """Return which particles' results differ by more than rounding, or None if unknown."""
        old, new = self.before.tensors, after.tensors
        is_alike = [x.shape for x in old] == [x.shape for x in new]
        if not (old and is_alike and self.before.rng_state == after.rng_state):
            return None
        pairs = zip(old, new, strict=True)
        same = [torch.isclose(a, b, 1e-5, self._rounding, equal_nan=True).all(-1) for a, b in pairs]
        return ~torch.stack(same).all(0)

    def _outcome(self, x: State, count: int | None = None) -> _Outcome:
        """Return the outcome for `count` particles, by default all. A failed call's is empty."""
        shape = (count or self._population.shape[0], *self._population.shape[1:])
        outcome = result_or_error(lambda: self._call(x, shape))
        return _Outcome([]) if isinstance(outcome, Exception) else outcome

    def _call(self, x: State, shape: tuple[int, ...]) -> _Outcome:
        if not self._draws:
            return _Outcome(
                _by_particle(self._population.call(self._dry_run, self._method, x), shape)
            )
        device = self._dry_run.signature.device
        with use_stream(_STREAM, device), NoRejectionSampling(), draw_recorder() as recorder:
            returned = self._population.call(self._dry_run, self._method, x)
            rng_state = rng_state_bytes(device)
        draws = recorded_draws(recorder.calls)
        # A count may stay the same when its rate changes a little.
        parameters = [
            tensor
            for tensor in iter_tensors([draw.arguments for draw in draws])
            if tensor.shape[: len(shape)] == shape and tensor.shape.count(shape[0]) == 1
        ]
        is_aligned = not any(draw.value.numel() % shape[0] for draw in draws)
        return _Outcome(_by_particle((returned, parameters), shape), rng_state, is_aligned)


def _by_particle(tree: object, shape: tuple[int, ...]) -> list[Tensor]:
    """Return the tensors in `tree` that have a value for each particle, as `(*shape, -1)`."""
    dims = len(shape)
    own = (x for x in iter_tensors(tree) if x.dim() >= dims and x.shape[0] == shape[0])
    return [x.expand(*shape, *x.shape[dims:]).reshape(*shape, -1) for x in own]
