"""What the block particle filter needs of a model: units, each with a local likelihood."""

from functools import lru_cache
from itertools import compress

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ..data.partition import UnitLists
from ..data.series import Missingness, Observation, Series, Step
from ..data.signature import ModelSignature
from ..distributions.densities import log_density
from ..distributions.families import is_distribution, unwrap
from ..distributions.rough_samplers import NoRejectionSampling
from ..errors import ModelError
from ..tensors.context import model_context
from ..tensors.pytree import State, as_dict, leaves, tree_map
from ..tensors.rng_streams import new_stream, preserve_rng_state
from ..tensors.shapes import broadcast_shapes
from ..tensors.torch_compat import has_values
from .adapter import BoundModel
from .components import no_density_error
from .properties import Needs, Property, check_findings, declare

_NUM_PARTICLES = 8
_TOLERANCE = 1e-3

BLOCK_NEEDS = declare(
    Needs(
        "BlockFilter",
        (
            Property.LIKELIHOOD_DENSITY,
            Property.NO_FACTORS,
            Property.UNITS,
            Property.LOCAL_LIKELIHOOD,
        ),
        instead="BootstrapFilter needs no units, and takes independent series as a batch.",
    )
)


def why_no_units(signature: ModelSignature) -> str | None:
    """Return why the model has no units, or None if it has.

    The units are the last dimension of an observation, and of every part of the state.
    """
    if len(signature.observed or ()) > 1:
        return "this model has more than one observed site"
    if not signature.observation_shape:
        return (
            "an observation of this model is one number. Wrap it, as Independent(Normal(x, 1.0), 1)"
        )
    units = signature.observation_shape[-1]
    for key, part in as_dict(signature.state).items():
        if part.shape[-1:] != (units,):
            name = "the state" if key is None else f"the part {key!r} of the state"
            return (
                f"the {units} units of an observation must be the last dimension of each part of "
                f"the state, and {name} has the shape {tuple(part.shape)}. Give each unit its own "
                "copy of what they share, and NaN for y where one is unobserved"
            )
    return None


def log_likelihood_by_unit(model: BoundModel, x: State, y: Observation, step: Step) -> Tensor:
    """Return log p(y_u | x) for each unit u, in the last dimension. It is 0 where y is missing."""
    if y.missingness is Missingness.BETWEEN:
        return torch.zeros(model.signature.observation_shape[-1:])
    with model.sparing("likelihood", step, x, y.seen):
        distribution = model.distribution("likelihood", x, step).parts
        if not is_distribution(distribution):
            raise no_density_error("likelihood", "a filter in blocks")
        if not distribution.event_shape or unwrap(distribution).base.event_shape:
            raise ModelError(
                "a filter in blocks needs a likelihood that is Independent over units, as "
                f"Independent(Normal(x, 1.0), 1) is, but likelihood returns {distribution!r}"
            )
        terms = _log_density_by_unit(distribution, y.value, y.seen).to(model.signature.dtype)
    model.watch_ranges("likelihood", [distribution], distribution.batch_shape, drawn=False)
    model.watch("likelihood", terms, 1)
    return terms


@torch.no_grad()
def check_locality(model: BoundModel, x: State, y: Observation, step: Step) -> None:
    """Raise if, at the particles `x`, what one block observes depends on the state of another.

    This reads values from the device. It leaves the random stream and the check values unchanged.
    """
    if Property.LOCAL_LIKELIHOOD.name in model.signature.findings or not has_values(y.value):
        return
    if not _may_be_nonlocal(model, x, y, step):
        return
    # The likelihood's own noise may have made the difference, so compare under the same noise.
    mixed = _with_blocks_swapped(model, x)
    original = tree_map(lambda leaf: leaf[:1].expand_as(leaf), mixed)
    with NoRejectionSampling():
        before, again, after = (
            _terms_by_test(model, states, y, step) for states in (original, original, mixed)
        )
    units = _changed(model, before, after).nonzero()[:, -1].tolist()
    if units and not _changed(model, before, again).any():
        reason = (
            f"at step {step.t} the likelihood of unit {min(units)} depends on the state of a unit "
            "in another block, which the filter would ignore. Put them in one block, or have "
            "transition keep what the unit observes in a part of its own state"
        )
        check_findings(BLOCK_NEEDS, {Property.LOCAL_LIKELIHOOD: reason})


@torch.no_grad()
def check_locality_ahead(model: BoundModel, series: Series, x: State | None) -> None:
    """Apply `check_locality` at every step, to a few draws from the model.

    It is for runs whose steps cannot read values. `x` holds the particles before the series, or is
    None if the series starts at step 0.
    """
    signature = model.signature
    if Property.LOCAL_LIKELIHOOD.name in signature.findings or not has_values(series.y):
        return
    model = BoundModel(model.model, signature)  # Keeps these check values out of the run's.
    shape = Size([_NUM_PARTICLES, *signature.batch])
    with model_context(signature.dtype, signature.device, new_stream(0, "blocks")):
        x = tree_map(lambda leaf: leaf[torch.arange(_NUM_PARTICLES) % len(leaf)], x)
        visited, suspicions = [], []
        for row in range(len(series)):
            y, step = series[row]
            try:
                x = model.prior(x, step).draw(shape)
            except ModelError:  # With no data to hold it, the state may leave the model's range.
                break
            log_likelihood_by_unit(model, x, y, step)  # Raises if it is not one over units.
            visited.append((x, y, step))
            suspicions.append(_may_be_nonlocal(model, x, y, step))
        for arguments in compress(visited, torch.stack(suspicions).tolist() if visited else ()):
            check_locality(model, *arguments)


def _may_be_nonlocal(model: BoundModel, x: State, y: Observation, step: Step) -> Tensor:
    """Return whether swapping other blocks changes a unit's likelihood. No value is read."""
    terms = _terms_by_test(model, _with_blocks_swapped(model, x), y, step)
    return _changed(model, terms[0], terms).any()


def _with_blocks_swapped(model: BoundModel, x: State) -> State:
    """Return a few particles for each test of `_kept_units`, with the tests as dimension 0."""
    few = tree_map(lambda leaf: leaf[:_NUM_PARTICLES], x)
    return tree_map(lambda leaf: leaf.where(_is_kept(model, leaf.dim()), leaf.flip(0)), few)


def _terms_by_test(model: BoundModel, x: State, y: Observation, step: Step) -> Tensor:
    """Return the log-likelihood of each unit, `(tests, particles, *batch, U)`."""
    with preserve_rng_state(model.signature.device), model.separate_checks():
        distribution = model.distribution("likelihood", x, step).parts
        terms = _log_density_by_unit(distribution, y.value, y.seen)
    return terms.expand(*leaves(x)[0].shape[:2], *model.signature.batch, -1)


def _changed(model: BoundModel, before: Tensor, after: Tensor) -> Tensor:
    """Return a mask of the kept units whose terms differ."""
    tolerance = _TOLERANCE * (1 + before.maximum(after).abs())
    return ((after - before).abs() > tolerance) & _is_kept(model, after.dim() - 1)


def _is_kept(model: BoundModel, dims: int) -> Tensor:
    """Return `_kept_units`, shaped to broadcast against a tensor of `dims` dimensions."""
    signature = model.signature
    assert signature.blocks is not None
    is_kept = _kept_units(signature.blocks.lists, signature.device)
    return is_kept.view(len(is_kept), *[1] * (dims - 1), -1)


def _log_density_by_unit(distribution: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """Return `log_density` without the sum over the units: `(..., U)`.

    The event dimensions must all come from `Independent` wrappers.
    """
    base, mask = unwrap(distribution)
    terms = log_density(base, value, seen)
    terms = terms if mask is None else torch.where(mask, terms, 0.0)
    terms = terms.expand(broadcast_shapes(terms.shape, distribution.event_shape))
    others = tuple(range(-len(distribution.event_shape), -1))
    return terms.sum(others) if others else terms


@lru_cache(maxsize=16)
def _kept_units(blocks: UnitLists, device: torch.device) -> Tensor:
    """Return a mask `(tests, U)` of the units that each test keeps. It swaps the rest.

    The first test keeps them all. Then there are two for each bit of the block index: one keeps
    the blocks in which the bit is set, and one the others. So for any two blocks, some test keeps
    the first and swaps the second with that of another particle.
    """
    owner = {unit: block for block, units in enumerate(blocks) for unit in units}
    bits = range((len(blocks) - 1).bit_length())
    is_set = [[bool(owner[unit] >> bit & 1) for unit in range(len(owner))] for bit in bits]
    is_clear = [[not kept for kept in test] for test in is_set]
    return torch.tensor([[True] * len(owner), *is_set, *is_clear], device=device)
