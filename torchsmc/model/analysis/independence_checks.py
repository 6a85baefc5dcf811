"""Checks that a model treats particles independently, and finds its static coordinates."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Size, Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ...data.signature import PROPAGATION_METHODS, TensorSpec
from ...distributions.families import is_distribution
from ...distributions.sampling import draw
from ...tensors.pytree import State, iter_tensors, leaves, tree_map
from ...tensors.rng_streams import new_stream, rng_state_bytes, use_stream
from ...tensors.torch_compat import has_values
from .dry_run import DryRun, result_or_error

_Outcome = tuple[object, list[Tensor]]

_NUM_PARTICLES = 7
_STREAM = new_stream(1, "probe")
_MEANS: dict[str, Callable[..., Tensor]] = {
    "poisson": lambda rate, *_: rate.clone(),
    "binomial": lambda count, chance, *_: count * chance,
    "_standard_gamma": lambda shape, *_: shape.clone(),
    "_sample_dirichlet": lambda shapes, *_: shapes / shapes.sum(-1, keepdim=True),
}


class _MeansForRejectionDraws(TorchFunctionMode):
    """Replaces a draw by its mean, if how many random numbers it uses depends on its parameters.

    Otherwise a change to one particle would change the noise of all the particles after it.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        mean = _MEANS.get(getattr(func, "__name__", ""))
        return mean(*args) if mean and args else func(*args, **(kwargs or {}))


def check_independence(dry_run: DryRun) -> None:
    """Record a warning for each method that mixes particles.

    Also fill in the signature's `still` and `unrepeatable`.
    """
    if not all(map(has_values, leaves(dry_run.x))):
        return
    shape = Size([_NUM_PARTICLES]) + dry_run.signature.batch
    moved = result_or_error(lambda: _find_static_coordinates(dry_run, shape))
    x = dry_run.states(shape) if isinstance(moved, Exception) else moved
    for method in dry_run.methods:
        if method != "initial_proposal":
            _check_particles_independent(dry_run, method, x, shape)


def _draw_states(dry_run: DryRun, distribution: object, shape: Size) -> State:
    def one(spec: TensorSpec, part: Distribution | Tensor) -> Tensor:
        value = draw(part, shape) if is_distribution(part) else part.expand(shape + spec.shape)
        return value.to(spec.dtype).clone(memory_format=torch.contiguous_format)

    return tree_map(one, dry_run.signature.state, distribution)


def _find_static_coordinates(dry_run: DryRun, shape: Size) -> State:
    """Fill in `still`: the coordinates that differ between particles and get no noise.

    The same particles are propagated twice, and the results compared. Return propagated particles.
    """

    def moved(x: State, steps_later: int = 0) -> State:
        distribution = dry_run.call(
            "transition", tree_map(torch.clone, x), validate=False, steps_later=steps_later
        )
        return _draw_states(dry_run, distribution, shape)

    def stays(still: Tensor, before: Tensor, one: Tensor, other: Tensor) -> Tensor:
        """Keep the coordinates that agree in both copies and whose range has not shrunk.

        A coordinate that contracts may rightly converge to one value.
        """
        kept = one.amax(0) - one.amin(0) >= 0.999 * (before.amax(0) - before.amin(0))
        return still & (one == other).all(0) & kept

    start = _draw_states(dry_run, dry_run.call("initial", None, validate=False), shape)
    still = tree_map(_varies_continuously, start)
    first = result = moved(start)
    second = start
    # Noise may reach a coordinate only through other coordinates, or after a time step of 0.
    for repeat in range(3):
        if not any(mask.any() for mask in leaves(still)):
            return result
        first = moved(first, repeat) if repeat else first
        second = moved(second, repeat)
        still = tree_map(stays, still, start, first, second)
    if any(mask.any() for mask in leaves(still)):
        dry_run.signature.still = still
    return result


def _varies_continuously(x: Tensor) -> Tensor:
    """Return the mask of the coordinates that are not integers and differ between particles.

    Labels and counts are left out, because they may rightly converge to one value.
    """
    if not x.is_floating_point():
        return torch.zeros_like(x[0], dtype=torch.bool)
    return (x[1:] != x[:-1]).all(0) & (x != x.round()).any(0)


def _check_particles_independent(dry_run: DryRun, method: str, x: State, shape: Size) -> None:
    """Perturb one particle, and record a warning if the result for another particle changes."""
    before = _evaluate(dry_run, method, x, shape)
    for index, sign in ((shape.numel() - 1, 1), (0, -1)):
        changed = tree_map(partial(_perturb_particle, shape=shape, index=index, sign=sign), x)
        differs = _differs_by_particle(before, _evaluate(dry_run, method, changed, shape), x)
        if differs is None:
            continue
        differs[index] = False
        if not differs.any():
            continue
        again = _differs_by_particle(before, _evaluate(dry_run, method, x, shape), x)
        if again is None or again.any():
            dry_run.signature.unrepeatable |= method in PROPAGATION_METHODS
            if _has_shared_noise(dry_run, method, shape):
                dry_run.signature.remarks.append(
                    f"{method} changes from call to call, by the same amount for every particle: "
                    "it keeps state, or makes a draw outside PyTorch that all particles share. "
                    "Keep nothing on self, and draw as torch.randn_like(x) does."
                )
            return
        elements = differs.view(_NUM_PARTICLES, -1).any(0)
        elements[index % len(elements)] = False
        what = "the series of the batch" if elements.any() else "the particles"
        dry_run.signature.remarks.append(
            f"{method} mixes {what}: changing one particle changes the result for others. Look "
            "for a sum, norm or softmax without dim=-1, or for batch normalisation in training "
            "mode. Unless that is meant, as in a mean-field model, the estimates are wrong."
        )
        return


def _has_shared_noise(dry_run: DryRun, method: str, shape: Size) -> bool:
    """Return whether a second call shifts the results of equal particles by a common amount."""
    first, second = (_evaluate(dry_run, method, dry_run.states(shape), shape)[1] for _ in range(2))
    pairs = (pair for pair in zip(first, second, strict=False) if pair[0].is_floating_point())
    changes = ((a - b).reshape(_NUM_PARTICLES, -1) for a, b in pairs)
    return any(((x.std(0) < 1e-3 * x[0].abs()) & (x[0] != x[0].round())).any() for x in changes)


def _perturb_particle(leaf: Tensor, shape: Size, index: int, sign: int) -> Tensor:
    """Return a copy of `leaf` in which one particle is moved far in the direction of `sign`."""
    leaf = leaf.clone()
    rows = leaf.view(shape.numel(), -1)
    if leaf.is_floating_point():
        rows[index] += sign * (1 + rows.abs().amax(0))
    else:
        rows[index] = rows.amax(0) if sign > 0 else rows.amin(0)
    return leaf


def _evaluate(dry_run: DryRun, method: str, x: State, shape: Size) -> _Outcome:
    """Return the random state after a call of `method`, and its tensors with a row per particle.

    The random state is None for a method that does not draw. The list is empty if the call fails.
    """
    x = tree_map(torch.clone, x)
    device = dry_run.signature.device
    dims = len(shape)

    def run() -> _Outcome:
        if method in dry_run.signature.random or method in dry_run.signature.scripts:
            with use_stream(_STREAM, device), _MeansForRejectionDraws():
                distribution, end = dry_run.call(method, x, validate=False), rng_state_bytes(device)
        else:
            distribution, end = dry_run.call(method, x, validate=False), None
        own = (
            t
            for t in iter_tensors(distribution)
            if t.dim() >= dims and t.shape[0] == _NUM_PARTICLES
        )
        return end, [t.expand(shape + t.shape[dims:]).reshape(shape.numel(), -1) for t in own]

    outcome = result_or_error(run)
    return (None, []) if isinstance(outcome, Exception) else outcome


def _differs_by_particle(first: _Outcome, second: _Outcome, x: State) -> Tensor | None:
    """Return, for each particle, whether two outcomes differ by more than rounding.

    Return None if the outcomes cannot be compared.
    """
    if first[0] != second[0] or not first[1] or len(first[1]) != len(second[1]):
        return None
    rounding = 1e-6 * (1 + max(float(leaf.double().abs().max()) for leaf in leaves(x)))
    rounding = rounding if rounding < torch.inf else 0.0
    pairs = zip(first[1], second[1], strict=True)
    same = [torch.isclose(a, b, 1e-5, rounding, equal_nan=True).all(1) for a, b in pairs]
    return ~torch.stack(same).all(0)
