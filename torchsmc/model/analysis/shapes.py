"""Finds the shapes with no particle dimension, then confirms them with two."""

from collections.abc import Iterator
from functools import partial

from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVATION_METHODS, TensorSpec
from ...distributions.densities import has_marginals
from ...distributions.families import is_categorical, is_distribution
from ...distributions.sampling import draw
from ...distributions.supports import support_depends_on_parameters
from ...errors import ModelError
from ...tensors.paths import unflatten_paths
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.shapes import broadcast_shapes
from ..sites.execution import Execution
from .dry_run import FIRST_STEP, ShapeError, Trial, attempt
from .pyro_programs import batches_of, observation_shape


def find_shapes(trial: Trial, particles: State, batch: Size) -> None:
    """Fill in the state, observation and batch shapes of `trial.signature`."""
    batch = _from_initial(trial) if particles is None else _from_particles(trial, particles, batch)
    _promote_integers(trial, batch)
    failures = []
    for guess in _guesses(batch, trial):
        try:
            trial.signature.batch = _confirm(trial, _discover(trial, guess))
            return
        except ShapeError as error:
            failures.append(error)
    raise ModelError(str(failures[0])) from failures[0].__cause__


def _from_initial(trial: Trial) -> Size:
    distribution = trial.call("initial", None)
    run = trial.runs.get("initial")
    if run is None:
        trial.x = tree_map(_one_draw, distribution)
    else:  # Its parts depend on each other, so they are taken from one run.
        trial.x = unflatten_paths({k: x.to(run.spec.parts[k].dtype) for k, x in run.parts.items()})
    for x in leaves(trial.x):  # The method may have chosen a dtype or device of its own.
        if x.device != trial.signature.device or x.dtype.itemsize > trial.signature.dtype.itemsize:
            trial.watcher.held.append(x)
    events = tree_map(lambda part: getattr(part, "event_shape", None), distribution)
    trial.signature.state = tree_map(
        lambda x, event: _part(trial, x, x.shape if event is None else event), trial.x, events
    )
    return _widened(
        "initial", run.lead if run else Size(), _batches(distribution, trial.signature.state)
    )


def _from_particles(trial: Trial, particles: State, batch: Size) -> Size:
    trial.x = tree_map(lambda leaf: leaf[0], particles)
    trial.signature.state = tree_map(lambda x: _part(trial, x, x.shape[len(batch) :]), trial.x)
    return batch


def _promote_integers(trial: Trial, batch: Size) -> None:
    """Make an integer state real if the transition makes it so, and can take it so."""
    signature, whole = trial.signature, trial.signature.state
    if all(part.dtype.is_floating_point for part in leaves(whole)):
        return

    def move() -> State:
        distribution = trial.call("transition", trial.states(batch))
        return tree_map(lambda _, part: _one_draw(part), signature.state, distribution)

    def following(state: TensorSpec | dict[str, TensorSpec]) -> State:
        signature.state = state
        moved = attempt(move)
        return None if isinstance(moved, Exception) else moved

    real = tree_map(lambda part: TensorSpec(part.shape, signature.dtype), whole)
    drawn = following(whole)
    drawn = following(real) if drawn is None else drawn
    mixed = tree_map(lambda x, a, b: a if x.is_floating_point() else b, drawn, real, whole)
    works = mixed is not None and following(mixed) is not None
    signature.state = tree_map(lambda _, part: part, whole, mixed) if works else whole


def _guesses(batch: Size, trial: Trial) -> Iterator[Size]:
    """A method that stacks or indexes may work only once `x` has the batch of its parameters."""
    yield batch
    held = trial.watcher.held + [row[0] for row in leaves(trial.data.inputs)]
    shapes = {tensor.shape[:dims] for tensor in held for dims in range(1, tensor.dim() + 1)}
    for shape in sorted(shapes, key=lambda shape: (len(shape), shape))[:8]:
        if _compatible(shape, batch) and shape.numel() <= 2**20:
            yield broadcast_shapes(shape, batch)


def _discover(trial: Trial, batch: Size) -> Size:
    def widen(method: str, batch: Size) -> Size:
        return _with_observations(trial, _widened(method, batch, _try(trial, method, batch)))

    for method in trial.methods:
        wider = attempt(partial(widen, method, batch))  # Some code needs a leading dimension.
        batch = batch if isinstance(wider, Exception) else wider
    return batch


def _confirm(trial: Trial, batch: Size) -> Size:
    """Check that two leading dimensions, of sizes seen nowhere else, pass through intact."""
    taken = {*batch, *trial.signature.observation_shape}
    taken.update(size for part in leaves(trial.signature.state) for size in part.shape)
    taken.update(size for tensor in trial.watcher.held for size in tensor.shape)
    full = Size([size for size in range(2, len(taken) + 4) if size not in taken][:2]) + batch
    for method in trial.methods:
        trial.watcher.draw_sizes.clear()
        shapes = _try(trial, method, full)
        if any(size % full[:2].numel() for size in trial.watcher.draw_sizes):
            trial.signature.remarks.append(
                f"{method} makes a random draw that all particles share. Give it the shape of x, "
                "as torch.randn_like(x) has."
            )
        for shape in shapes:
            if len(shape) < len(full):
                trial.shapeless.add(method)
            if not _compatible(shape, full) or broadcast_shapes(shape, full) != full:
                raise ShapeError(
                    f"{method} returned batch shape {tuple(shape)} for {trial.describe(full)}, "
                    f"where {tuple(full)} was expected"
                )
    return _with_observations(trial, batch)


def _try(trial: Trial, method: str, shape: Size) -> list[Size]:
    """The batch shapes of what `method` returns for states of this shape."""
    distribution = attempt(lambda: trial.call(method, trial.states(shape)))
    if isinstance(distribution, Exception):
        if method in FIRST_STEP or trial.data.start + trial.data.length > 1:
            raise distribution
        trial.signature.complete = False  # A model need not have a step 1 when y has none.
        return []
    run = trial.runs.get(method)
    if run is not None and (
        method in OBSERVATION_METHODS or method == "lookahead" or run.spec.prior
    ):
        if method == "predictive":
            _check_predictive(trial, run)
        return batches_of(run)
    if method in OBSERVATION_METHODS:
        return [_observed(trial, method, distribution, shape)]
    if method == "lookahead":
        if not isinstance(distribution, Tensor):
            raise ModelError(f"lookahead must return a tensor of log weights, got {distribution!r}")
        return [distribution.shape]
    state = trial.signature.state
    if _kind(distribution) != _kind(state):
        raise ModelError(
            f"{method} returned {_kind(distribution)}, but the state is {_kind(state)}"
        )
    for part, spec in leaves(tree_map(lambda *pair: pair, distribution, state)):
        event = part.event_shape if is_distribution(part) else part.shape[-len(spec.shape) :]
        if event != spec.shape and (spec.shape or is_distribution(part)):
            raise ShapeError(
                f"{method} returned event shape {tuple(event)} for {trial.describe(shape)}, "
                f"whose event shape is {tuple(spec.shape)}"
            )
    return _batches(distribution, state) + (batches_of(run) if run else [])


def _check_predictive(trial: Trial, run: Execution) -> None:
    signature = trial.signature
    own = {key[0]: tuple(source.shape) for key, source in run.spec.parts.items() if key}
    wanted = {name: tuple(part.shape) for name, part in (signature.observed or {}).items()}
    if (own and own != wanted) or observation_shape(run.spec) != signature.observation_shape:
        raise ModelError(
            f"predictive observes {own or tuple(observation_shape(run.spec))}, but likelihood "
            f"observes {wanted or tuple(signature.observation_shape)}"
        )


def _observed(trial: Trial, method: str, distribution: Distribution | Tensor, shape: Size) -> Size:
    signature = trial.signature
    event = (
        Size(distribution.event_shape)
        if is_distribution(distribution)
        else distribution.shape[len(shape) :]
    )
    if method == "likelihood":
        signature.observation_shape, signature.labelled = event, is_categorical(distribution)
        signature.pathwise = not (
            is_distribution(distribution) and support_depends_on_parameters(distribution)
        )
        signature.has_marginals = not is_distribution(distribution) or has_marginals(distribution)
    elif event != signature.observation_shape:
        raise ShapeError(
            f"{method} returned event shape {tuple(event)}, "
            f"but that of likelihood is {tuple(signature.observation_shape)}"
        )
    return _batches(distribution, TensorSpec(event, signature.dtype))[0]


def _with_observations(trial: Trial, batch: Size) -> Size:
    if (
        "likelihood" not in trial.distributions
        or (y := trial.data.in_site_order(trial.signature).y) is None
    ):
        return batch
    row, event = y.shape[1:], trial.signature.observation_shape
    split = len(row) - len(event)
    if split < 0 or row[split:] != event or not _compatible(row[:split], batch):
        expected = ", ".join(["T", *map(str, batch + event)])
        raise ShapeError(
            f"y has shape {tuple(y.shape)}, but the expected shape is ({expected}): "
            f"time first, then a batch that broadcasts with the model's {tuple(batch)}, "
            f"then the event shape {tuple(event)} of likelihood"
            + (f", whose parts are {[*parts]}" if (parts := trial.signature.observed) else "")
        )
    return broadcast_shapes(row[:split], batch)


def _batches(distribution: object, state: TensorSpec | dict[str, TensorSpec]) -> list[Size]:
    def batch_of(part: Distribution | Tensor, spec: TensorSpec) -> Size:
        if is_distribution(part):
            return Size(part.batch_shape)
        return part.shape[: part.dim() - len(spec.shape)]

    return leaves(tree_map(batch_of, distribution, state))


def _widened(method: str, batch: Size, shapes: list[Size]) -> Size:
    for shape in shapes:
        if not _compatible(shape, batch):
            raise ShapeError(
                f"{method} returned batch shape {tuple(shape)}, "
                f"which does not broadcast with {tuple(batch)}"
            )
        batch = batch if shape == batch else broadcast_shapes(batch, shape)
    return batch


def _compatible(first: Size, second: Size) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def _one_draw(part: Distribution | Tensor) -> Tensor:
    return draw(part, part.batch_shape) if is_distribution(part) else part


def _part(trial: Trial, x: Tensor, event: Size) -> TensorSpec:
    return TensorSpec(Size(event), trial.signature.dtype if x.is_floating_point() else x.dtype)


def _kind(state: object) -> str:
    return f"a dict with keys {sorted(state)}" if isinstance(state, dict) else "not a dict"
