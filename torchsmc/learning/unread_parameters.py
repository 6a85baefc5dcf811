"""Finds the parameters that the likelihood never reads, or cannot identify."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import torch
from torch import Tensor

from ..tensors.rng_streams import new_stream, preserve_rng_state, use_stream
from ..tensors.warn import capture_warnings, warn
from .problem import Problem

_NUM_POINTS = 4
_NUM_CHANGES = 4
_ROUNDING = 1e-4
_FIRST_STEPS = 3  # Most parameters show in these, so only the others cost a whole run.


def find_unread(problem: Problem, points: Tensor, through_priors: bool) -> list[str]:
    """Return the parameters whose values never change a seeded filter's likelihood estimate.

    Args:
        problem: The model and its data.
        points: Valid parameters, at which the filters run. The random stream is not advanced.
        through_priors: Whether a parameter is also read if the prior of one that is read uses it.
    """
    space, device = problem.space, problem.signature.device
    points = points[:_NUM_POINTS].to(device)
    stream = new_stream(0, "unread parameters")

    def estimate(points: Tensor, stop: int | None) -> Tensor:
        if stop is None:
            prepared = problem.prepared(len(points))
        else:  # A few steps are not worth a new trace.
            prepared = problem.compiled or problem.prepared(len(points), eager=True)
            points = points[torch.arange(prepared.run.signature.batch[0]) % len(points)]
        with use_stream(stream, device):
            return problem.estimate(prepared, points, stop).log_likelihood

    unchanged = cache(partial(estimate, points))

    def changes_likelihood(name: str) -> bool:
        tries = zip(
            [_FIRST_STEPS, *[None] * _NUM_CHANGES], _changed(problem, points, name), strict=False
        )
        if any(not estimate(new, stop).equal(unchanged(stop)) for stop, new in tries):
            return True
        return not unchanged(None).isfinite().any()  # Then equal estimates show nothing.

    def changes_priors(name: str, others: list[str]) -> bool:
        before = [*space.log_prior_terms(points)]
        after = space.log_prior_terms(next(_changed(problem, points, name)))
        pairs = zip(before, after, strict=True)
        return any(key in others and not old.equal(new) for (key, old), (_, new) in pairs)

    read: list[str] = []
    with preserve_rng_state(device), capture_warnings(Warning):
        for name in reversed(space.priors):  # A prior uses only the parameters before it.
            if (through_priors and changes_priors(name, read)) or changes_likelihood(name):
                read.append(name)
    return [name for name in space.priors if name not in read]


def find_redundant_scales(problem: Problem, points: Tensor) -> list[str]:
    """Return the shared parameters that only scale a parameter with an entry for each series.

    That is a non-centred random effect, whose spread only the prior of the entries identifies.
    Doubling the entries is then undone by halving the spread, which may be given as a standard
    deviation, a variance or a log. The arguments are as for `find_unread`.
    """
    space, signature = problem.space, problem.signature
    local = space.batched_like(signature.batch) if signature.batch.numel() > 1 else []
    points = points[:_NUM_POINTS].to(signature.device)
    values, stream = space.parameters(points), new_stream(0, "redundant scales")

    def estimate(changes: dict[str, Tensor]) -> Tensor:
        moved = {name: space.transforms[name].inv(x) for name, x in changes.items()}
        changed = space.packing.pack(space.packing.unpack(points) | moved)
        changed = changed.where(changed.isfinite(), points)
        with use_stream(stream, signature.device), capture_warnings(Warning):
            return problem.estimate(problem.prepared(len(points)), changed).log_likelihood

    unchanged = cache(partial(estimate, {}))

    def changes_nothing(changes: dict[str, Tensor]) -> bool:
        """Rounding may change an ancestor in a few series."""
        return bool(((estimate(changes) - unchanged()).abs() < _ROUNDING).float().mean() > 0.5)

    found = []
    for doubled in ({name: 2 * values[name]} for name in local):
        if changes_nothing(doubled):
            continue
        for name, x in values.items():
            halved = () if name in local else (x / 2, x / 4, x - math.log(2))
            if any(changes_nothing(doubled | {name: new}) for new in halved):
                found.append(name)
    return found


def warn_of_unread(names: Sequence[str], consequence: str) -> None:
    """Warn of the parameters that `find_unread` returned, if any."""
    if names:
        warn(
            f"the likelihood of these data does not depend on {', '.join(map(repr, names))}, so "
            f"{consequence}. Check that build reads each parameter by its name in priors."
        )


def _changed(problem: Problem, points: Tensor, name: str) -> Iterator[Tensor]:
    """Yield the points with new draws of one parameter from the priors, without end."""
    packing = problem.space.packing
    while True:
        drawn = packing.unpack(problem.space.draw(len(points)))[name]
        yield packing.pack(packing.unpack(points) | {name: drawn})
