"""Warns if a method mixes particles, or changes from call to call.

Some particles are replaced by copies of another, under fixed random numbers. The results for the
rest must not change.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.signature import PROPAGATION_METHODS
from ...distributions.noise_replay import draw_recorder, is_smooth, recorded_draws
from ...distributions.rough_samplers import NoRejectionSampling
from ...tensors.particles import tree_where
from ...tensors.pytree import State, iter_tensors, leaves, tree_map
from ...tensors.rng_streams import new_stream, rng_state_bytes, use_stream
from .dry_run import DryRun, result_or_error
from .population import Population

_STREAM = new_stream(1, "probe")


class _Outcome(NamedTuple):
    """What one call of a method gave.

    Attributes:
        values: All its numbers for each particle, `(N, *batch, -1)`, or None if the call failed.
        rng_state: The random state afterwards, or None for a method that does not draw.
    """

    values: Tensor | None
    rng_state: object = None


def check_independence(dry_run: DryRun, population: Population) -> None:
    """Record a warning for each method that mixes particles, and fill in `unrepeatable`."""
    lowest, highest, is_high = population.extremes()
    halves = [(is_high, lowest), (~is_high, highest)]
    for method in dry_run.methods:
        if method == "initial_proposal":
            continue
        experiment = _Experiment(dry_run, method, population)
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
        elif experiment.draws_for_all():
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
    """Tests whether a method mixes particles, by calling it again with some of them changed."""

    def __init__(self, dry_run: DryRun, method: str, population: Population) -> None:
        self._dry_run, self._method, self._population = dry_run, method, population
        self._draws = method in dry_run.signature.random or method in dry_run.signature.scripts
        self._is_smooth = is_smooth([x for x in dry_run.recorder.calls if x.method == method])
        self._before = self._outcome(population.x)

    def changes_the_rest(self, replaced: Tensor, replacement: State) -> bool:
        """Return whether replacing some particles changes the result for another."""
        after = self._outcome(tree_where(~replaced, self._population.x, replacement))
        differs = self._differs(after)
        return differs is not None and bool((differs & ~replaced).any())

    def depends_on_count(self) -> bool:
        """Return whether the number of particles matters, which even equal particles can show."""
        if self._draws or self._population.is_spread or self._before.values is None:
            return False
        old = self._before.values[:3]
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

    def draws_for_all(self) -> bool:
        """Return whether each draw has numbers for all the particles.

        If a mask picks the particles that get one, the others decide which number a particle gets,
        although they do not change its distribution.
        """
        with draw_recorder() as recorder:
            self._outcome(self._population.x)
        count = self._population.shape[0]
        return not any(draw.value.numel() % count for draw in recorded_draws(recorder.calls))

    def _differs(self, after: _Outcome) -> Tensor | None:
        """Return which particles' results differ by more than rounding, or None if unknown."""
        (old, old_rng_state), (new, new_rng_state) = self._before, after
        if old is None or new is None or old.shape != new.shape or old_rng_state != new_rng_state:
            return None
        rounding = 1e-6 * (1 + float(self._population.coordinates.abs().max()))
        return ~torch.isclose(old, new, 1e-5, rounding, equal_nan=True).all(-1)

    def _outcome(self, x: State) -> _Outcome:
        outcome = result_or_error(lambda: self._call(x))
        return _Outcome(None) if isinstance(outcome, Exception) else outcome

    def _call(self, x: State) -> _Outcome:
        call = partial(self._population.call, self._dry_run, self._method, x)
        shape = (len(leaves(x)[0]), *self._population.shape[1:])
        if not self._draws:
            return _Outcome(_by_particle(call(), shape))
        device, recorder = self._dry_run.signature.device, draw_recorder()
        with use_stream(_STREAM, device), NoRejectionSampling():
            with nullcontext() if self._is_smooth else recorder:
                returned = call()
            rng_state = rng_state_bytes(device)
        # A count may stay the same when its rate changes a little, so the rates are compared too.
        arguments = iter_tensors([draw.arguments for draw in recorded_draws(recorder.calls)])
        rates = [x for x in arguments if x.shape[: len(shape)] == shape]
        rates = [x for x in rates if x.shape.count(shape[0]) == 1]
        return _Outcome(_by_particle((returned, rates), shape), rng_state)


def _by_particle(tree: object, shape: tuple[int, ...]) -> Tensor | None:
    """Join the tensors in `tree` that have a value for each particle, as `(*shape, -1)`."""
    dims = len(shape)
    own = (x for x in iter_tensors(tree) if x.dim() >= dims and x.shape[0] == shape[0])
    columns = [x.expand(*shape, *x.shape[dims:]).reshape(*shape, -1) for x in own]
    return torch.cat(columns, -1).to(torch.get_default_dtype()) if columns else None
