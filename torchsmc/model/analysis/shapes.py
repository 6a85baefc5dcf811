"""Finds a model's shapes with no particle dimension, then confirms them with two."""

from collections.abc import Iterator
from contextlib import suppress

from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVATION_METHODS, TensorSpec
from ...distributions.families import is_categorical, is_distribution
from ...distributions.sampling import draw
from ...errors import ModelError
from ...tensors.pytree import State, as_dict, leaves, tree_map, unflatten_paths
from ...tensors.shapes import broadcast_shapes, without_event
from ..sites.execution import Execution
from .dry_run import FIRST_STEP_METHODS, DryRun, ShapeError
from .pyro_programs import batch_shapes_of, observation_shape


def find_shapes(dry_run: DryRun, particles: State | None, batch: Size) -> None:
    """Fill in the state, observation and batch shapes of `dry_run.signature`."""
    if particles is None:
        batch = _state_from_initial(dry_run)
    else:
        dry_run.x = tree_map(lambda leaf: leaf[0], particles)
        _specify_state(dry_run, tree_map(lambda x: x.shape[len(batch) :], dry_run.x))
    _promote_integers(dry_run, batch)
    failures = []
    for guess in _candidate_batch_shapes(batch, dry_run):
        try:
            discovered = _discover_batch_shape(dry_run, guess)
            dry_run.signature.batch = _confirm_batch_shape(dry_run, discovered)
            return
        except ShapeError as error:
            failures.append(error)
    raise ModelError(f"{failures[0]}{_known_start_advice(dry_run)}") from failures[0].__cause__


def _known_start_advice(dry_run: DryRun) -> str:
    """Return advice on a known initial value whose dimensions may be meant as a batch, or ""."""
    for key, part in as_dict(dry_run.distributions.get("initial")).items():
        if isinstance(part, Tensor) and part.dim():
            name = "the state" if key is None else repr(key)
            return (
                f" initial returns {name} as a tensor of shape {tuple(part.shape)}, which is read "
                "as one event. If it is a batch of known values, such as one for each draw of a "
                "parameter, return pyro.distributions.Delta(value)."
            )
    return ""


def _state_from_initial(dry_run: DryRun) -> Size:
    """Set the dummy state and its specification from `initial`, and return its batch shape."""
    initial = dry_run.call("initial", None)
    run = dry_run.runs.get("initial")
    if run is None:
        dry_run.x = tree_map(_one_draw, initial)
    else:  # A program's parts depend on each other, so they are taken from one run.
        parts = {key: x.to(run.spec.parts[key].dtype) for key, x in run.parts.items()}
        dry_run.x = unflatten_paths(parts)
    events = tree_map(lambda p: p.event_shape if is_distribution(p) else p.shape, initial)
    _specify_state(dry_run, events)
    batch = run.leading_shape if run else Size()
    return _broadcast_batch("initial", batch, _batch_shapes(initial, dry_run.signature.state))


def _specify_state(dry_run: DryRun, events: Size | dict[str, Size]) -> None:
    """Set the specification of the dummy state, whose parts have these event shapes."""

    def spec_of(x: Tensor, event: Size) -> TensorSpec:
        dtype = dry_run.signature.dtype if x.is_floating_point() else x.dtype
        return TensorSpec(Size(event), dtype)

    dry_run.signature.state = tree_map(spec_of, dry_run.x, events)


def _promote_integers(dry_run: DryRun, batch: Size) -> None:
    """Give an integer state a float dtype, if the transition both returns and accepts floats."""
    signature, original = dry_run.signature, dry_run.signature.state
    if all(part.dtype.is_floating_point for part in leaves(original)):
        return

    def next_state(state: TensorSpec | dict[str, TensorSpec]) -> State | None:
        dry_run.change_state(state)
        with suppress(Exception):
            distribution = dry_run.call("transition", dry_run.states(batch))
            return tree_map(lambda _, part: _one_draw(part), state, distribution)
        return None

    real = tree_map(lambda part: TensorSpec(part.shape, signature.dtype), original)
    drawn = next_state(original)
    drawn = next_state(real) if drawn is None else drawn
    mixed = tree_map(lambda x, a, b: a if x.is_floating_point() else b, drawn, real, original)
    works = mixed is not None and next_state(mixed) is not None
    dry_run.change_state(tree_map(lambda _, part: part, original, mixed) if works else original)


def _candidate_batch_shapes(batch: Size, dry_run: DryRun) -> Iterator[Size]:
    """Yield batch shapes to try: `batch`, then the leading shapes of the model's tensors.

    A method that stacks or indexes may work only once `x` has the batch shape of its parameters.
    """
    yield batch
    captured = dry_run.captured() + [row[0] for row in leaves(dry_run.data.inputs)]
    shapes = {tensor.shape[:dims] for tensor in captured for dims in range(1, tensor.dim() + 1)}
    for shape in sorted(shapes, key=lambda shape: (len(shape), shape))[:8]:
        if _broadcastable(shape, batch) and shape.numel() <= 2**20:
            yield broadcast_shapes(shape, batch)


def _discover_batch_shape(dry_run: DryRun, batch: Size) -> Size:
    """Broadcast `batch` with the batch shapes of the data and of every method's result."""
    for method in dry_run.methods:
        with suppress(Exception):  # Not yet an error, because some code needs a particle dimension.
            shapes = _returned_batch_shapes(dry_run, method, batch)
            batch = _broadcast_with_data(dry_run, _broadcast_batch(method, batch, shapes))
    return batch


def _confirm_batch_shape(dry_run: DryRun, batch: Size) -> Size:
    """Check that every method preserves two particle dimensions, and return the batch shape.

    The two dimensions have sizes that occur nowhere else in the model.
    """
    taken = {*batch, *dry_run.signature.observation_shape}
    taken.update(size for part in leaves(dry_run.signature.state) for size in part.shape)
    taken.update(size for tensor in dry_run.captured() for size in tensor.shape)
    full = Size([size for size in range(2, len(taken) + 4) if size not in taken][:2]) + batch
    for method in dry_run.methods:
        first = len(dry_run.recorder.calls)
        shapes = _returned_batch_shapes(dry_run, method, full)
        draws = (x for x in dry_run.recorder.calls[first:] if x.method and x.is_own_draw)
        if any(value.numel() % full[:2].numel() for x in draws for value in x.outputs):
            dry_run.signature.remarks.append(
                f"{method} makes a random draw that all particles share. Give it the shape of x, "
                "as torch.randn_like(x) has."
            )
        for shape in shapes:
            if len(shape) < len(full):
                dry_run.without_particle_dim.add(method)
            if not _broadcastable(shape, full) or broadcast_shapes(shape, full) != full:
                raise ShapeError(
                    f"{method} returned batch shape {tuple(shape)} for {dry_run.describe(full)}, "
                    f"where {tuple(full)} was expected"
                )
    return _broadcast_with_data(dry_run, batch)


def _returned_batch_shapes(dry_run: DryRun, method: str, shape: Size) -> list[Size]:
    """Return the batch shapes of what `method` returns for states of this shape."""
    try:
        distribution = dry_run.call(method, dry_run.states(shape))
    except Exception:
        if method in FIRST_STEP_METHODS or dry_run.data.start + dry_run.data.length > 1:
            raise
        dry_run.signature.complete = False  # A model need not have a step 1 when y has none.
        return []
    run = dry_run.runs.get(method)
    if run is not None and (
        method in OBSERVATION_METHODS or method == "lookahead" or run.spec.prior
    ):
        if method == "predictive":
            _check_predictive(dry_run, run)
        return batch_shapes_of(run)
    if method in OBSERVATION_METHODS:
        return [_observation_batch_shape(dry_run, method, distribution, shape)]
    if method == "lookahead":
        if not isinstance(distribution, Tensor):
            raise ModelError(f"lookahead must return a tensor of log weights, got {distribution!r}")
        return [distribution.shape]
    state = dry_run.signature.state
    found, expected = _describe_structure(distribution), _describe_structure(state)
    if found != expected:
        raise ModelError(f"{method} returned {found}, but the state is {expected}")
    for part, spec in leaves(tree_map(lambda *pair: pair, distribution, state)):
        event = part.event_shape if is_distribution(part) else part.shape[-len(spec.shape) :]
        if event != spec.shape and (spec.shape or is_distribution(part)):
            raise ShapeError(
                f"{method} returned event shape {tuple(event)} for {dry_run.describe(shape)}, "
                f"whose event shape is {tuple(spec.shape)}"
            )
    return _batch_shapes(distribution, state) + (batch_shapes_of(run) if run else [])


def _check_predictive(dry_run: DryRun, run: Execution) -> None:
    """Raise unless `predictive` observes the same parts and shapes as `likelihood`."""
    signature = dry_run.signature
    own = {key[0]: tuple(source.shape) for key, source in run.spec.parts.items() if key}
    wanted = {name: tuple(part.shape) for name, part in (signature.observed or {}).items()}
    likelihood = signature.scripts.get("likelihood")
    shape = observation_shape(likelihood) if likelihood else signature.observation_shape
    if (own and own != wanted) or observation_shape(run.spec) != shape:
        raise ModelError(
            f"predictive observes {own or tuple(observation_shape(run.spec))}, but likelihood "
            f"observes {wanted or tuple(signature.observation_shape)}"
        )


def _observation_batch_shape(
    dry_run: DryRun, method: str, distribution: Distribution | Tensor, shape: Size
) -> Size:
    """Return the batch shape of a plain `likelihood` or `predictive`.

    The event shape of `likelihood` is recorded, and that of `predictive` is checked against it.
    """
    signature = dry_run.signature
    event = (
        Size(distribution.event_shape)
        if is_distribution(distribution)
        else distribution.shape[len(shape) :]
    )
    if method == "likelihood":
        signature.observation_shape, signature.labelled = event, is_categorical(distribution)
    elif event != signature.observation_shape:
        raise ShapeError(
            f"{method} returned event shape {tuple(event)}, "
            f"but that of likelihood is {tuple(signature.observation_shape)}"
        )
    return _batch_shapes(distribution, TensorSpec(event, signature.dtype))[0]


def _broadcast_with_data(dry_run: DryRun, batch: Size) -> Size:
    """Broadcast `batch` with the batch shape of y. Raise if y does not fit the likelihood."""
    if (
        "likelihood" not in dry_run.distributions
        or (y := dry_run.data.in_site_order(dry_run.signature).y) is None
    ):
        return batch
    row, event = y.shape[1:], dry_run.signature.observation_shape
    split = len(row) - len(event)
    if split < 0 or row[split:] != event or not _broadcastable(row[:split], batch):
        expected = ", ".join(["T", *map(str, batch + event)])
        raise ShapeError(
            f"y has shape {tuple(y.shape)}, but the expected shape is ({expected}): "
            f"time first, then a batch that broadcasts with the model's {tuple(batch)}, "
            f"then the event shape {tuple(event)} of likelihood"
            + (f", whose parts are {[*parts]}" if (parts := dry_run.signature.observed) else "")
        )
    return broadcast_shapes(row[:split], batch)


def _batch_shapes(parts: object, specs: TensorSpec | dict[str, TensorSpec]) -> list[Size]:
    def batch_of(part: Distribution | Tensor, spec: TensorSpec) -> Size:
        return Size(part.batch_shape) if is_distribution(part) else without_event(part, spec.shape)

    return leaves(tree_map(batch_of, parts, specs))


def _broadcast_batch(method: str, batch: Size, shapes: list[Size]) -> Size:
    for shape in shapes:
        if not _broadcastable(shape, batch):
            raise ShapeError(
                f"{method} returned batch shape {tuple(shape)}, "
                f"which does not broadcast with {tuple(batch)}"
            )
        batch = batch if shape == batch else broadcast_shapes(batch, shape)
    return batch


def _broadcastable(first: Size, second: Size) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def _one_draw(part: Distribution | Tensor) -> Tensor:
    return draw(part, part.batch_shape) if is_distribution(part) else part


def _describe_structure(state: object) -> str:
    return f"a dict with keys {sorted(state)}" if isinstance(state, dict) else "not a dict"
