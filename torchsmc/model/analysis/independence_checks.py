"""What a model does with several different particles: whether they mix, and what never moves."""

from collections.abc import Callable, Mapping, Sequence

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
from .dry_run import Trial, attempt

_Outcome = tuple[object, list[Tensor]]

_SIZE = 7
_STREAM = new_stream(1, "probe")
_MEANS: dict[str, Callable[..., Tensor]] = {
    "poisson": lambda rate, *_: rate.clone(),
    "binomial": lambda count, chance, *_: count * chance,
    "_standard_gamma": lambda shape, *_: shape.clone(),
    "_sample_dirichlet": lambda shapes, *_: shapes / shapes.sum(-1, keepdim=True),
}


class _Steady(TorchFunctionMode):
    """Puts means for the draws that use more or fewer random numbers as their parameters vary.

    Changing one particle would otherwise change the noise of all that come after it.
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


def check_habits(trial: Trial) -> None:
    """Fill in `still` and `unrepeatable`, and remark on each method that mixes particles."""
    if not all(map(has_values, leaves(trial.x))):
        return
    shape = Size([_SIZE]) + trial.signature.batch
    moved = attempt(lambda: _find_still(trial, shape))
    x = trial.states(shape) if isinstance(moved, Exception) else moved
    for method in trial.methods:
        if method != "initial_proposal":
            _check_apart(trial, method, x, shape)


def _drawn(trial: Trial, distribution: object, shape: Size) -> State:
    def one(spec: TensorSpec, part: Distribution | Tensor) -> Tensor:
        value = draw(part, shape) if is_distribution(part) else part.expand(shape + spec.shape)
        return value.to(spec.dtype).clone(memory_format=torch.contiguous_format)

    return tree_map(one, trial.signature.state, distribution)


def _find_still(trial: Trial, shape: Size) -> State:
    """Move the same particles twice over, and see what comes out the same. Returns moved ones."""

    def moved(x: State, later: int = 0) -> State:
        distribution = trial.call(
            "transition", tree_map(torch.clone, x), validate=False, later=later
        )
        return _drawn(trial, distribution, shape)

    def stays(still: Tensor, before: Tensor, one: Tensor, other: Tensor) -> Tensor:
        """A part that shrinks may come to one value rightly."""
        kept = one.amax(0) - one.amin(0) >= 0.999 * (before.amax(0) - before.amin(0))
        return still & (one == other).all(0) & kept

    start = _drawn(trial, trial.call("initial", None, validate=False), shape)
    still = tree_map(_is_spread, start)
    first = result = moved(start)
    second = start
    for turn in range(3):  # Noise may reach a coordinate by way of others, or after a gap of 0.
        if not any(mask.any() for mask in leaves(still)):
            return result
        first = moved(first, turn) if turn else first
        second = moved(second, turn)
        still = tree_map(stays, still, start, first, second)
    if any(mask.any() for mask in leaves(still)):
        trial.signature.still = still
    return result


def _is_spread(x: Tensor) -> Tensor:
    """Labels and counts may rightly come to one value, so only real numbers are watched."""
    if not x.is_floating_point():
        return torch.zeros_like(x[0], dtype=torch.bool)
    return (x[1:] != x[:-1]).all(0) & (x != x.round()).any(0)


def _check_apart(trial: Trial, method: str, x: State, shape: Size) -> None:
    """Change one particle of one batch member, and see whether the result of another changes."""
    before = _outcome(trial, method, x, shape)
    for place, sign in ((shape.numel() - 1, 1), (0, -1)):
        changed = tree_map(lambda leaf, at=place, by=sign: _changed(leaf, shape, at, by), x)
        differs = _differences(before, _outcome(trial, method, changed, shape), x)
        if differs is None:
            continue
        differs[place] = False
        if not differs.any():
            continue
        again = _differences(before, _outcome(trial, method, x, shape), x)
        if again is None or again.any():
            trial.signature.unrepeatable |= method in PROPAGATION_METHODS
            if _is_shared(trial, method, shape):
                trial.signature.remarks.append(
                    f"{method} changes from call to call, and alike for every particle: it keeps "
                    "state, or makes a draw outside PyTorch that all particles share. Keep nothing "
                    "on self, and draw as torch.randn_like(x) does."
                )
            return
        members = differs.view(_SIZE, -1).any(0)
        members[place % len(members)] = False
        whose = "the series of the batch" if members.any() else "the particles"
        trial.signature.remarks.append(
            f"{method} mixes {whose}: changing one particle changes the result for others. Look "
            "for a sum, norm or softmax without dim=-1, or for batch normalisation in training "
            "mode. Unless that is meant, as in a mean-field model, the estimates are wrong."
        )
        return


def _is_shared(trial: Trial, method: str, shape: Size) -> bool:
    """Whether a second call changes the results of equal particles by one amount."""
    first, second = (_outcome(trial, method, trial.states(shape), shape)[1] for _ in range(2))
    pairs = (pair for pair in zip(first, second, strict=False) if pair[0].is_floating_point())
    changes = ((a - b).reshape(_SIZE, -1) for a, b in pairs)
    return any(((x.std(0) < 1e-3 * x[0].abs()) & (x[0] != x[0].round())).any() for x in changes)


def _changed(leaf: Tensor, shape: Size, place: int, sign: int) -> Tensor:
    leaf = leaf.clone()
    rows = leaf.view(shape.numel(), -1)
    if leaf.is_floating_point():
        rows[place] += sign * (1 + rows.abs().amax(0))
    else:
        rows[place] = rows.amax(0) if sign > 0 else rows.amin(0)
    return leaf


def _outcome(trial: Trial, method: str, x: State, shape: Size) -> _Outcome:
    """Where the method leaves the stream, and what it gives each particle, as rows."""
    x = tree_map(torch.clone, x)
    device = trial.signature.device
    dims = len(shape)

    def run() -> _Outcome:
        if method in trial.signature.random or method in trial.signature.scripts:
            with use_stream(_STREAM, device), _Steady():
                distribution, end = trial.call(method, x, validate=False), rng_state_bytes(device)
        else:
            distribution, end = trial.call(method, x, validate=False), None
        own = (t for t in iter_tensors(distribution) if t.dim() >= dims and t.shape[0] == _SIZE)
        return end, [t.expand(shape + t.shape[dims:]).reshape(shape.numel(), -1) for t in own]

    outcome = attempt(run)
    return (None, []) if isinstance(outcome, Exception) else outcome


def _differences(first: _Outcome, second: _Outcome, x: State) -> Tensor | None:
    """For each particle, whether two outcomes differ by more than rounding. None if unknown."""
    if first[0] != second[0] or not first[1] or len(first[1]) != len(second[1]):
        return None
    rounding = 1e-6 * (1 + max(float(leaf.double().abs().max()) for leaf in leaves(x)))
    rounding = rounding if rounding < torch.inf else 0.0
    pairs = zip(first[1], second[1], strict=True)
    same = [torch.isclose(a, b, 1e-5, rounding, equal_nan=True).all(1) for a, b in pairs]
    return ~torch.stack(same).all(0)
