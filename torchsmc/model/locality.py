"""What the block particle filter needs of a model: units, each with a local likelihood."""

import torch
from torch import Size, Tensor

from ..data.series import Observation, Series, Step
from ..data.signature import ModelSignature
from ..distributions.families import is_distribution
from ..distributions.rejection_draws import MeansForRejectionDraws
from ..distributions.unit_densities import factorises_over_units, log_density_by_unit
from ..errors import ModelError
from ..tensors.context import model_context
from ..tensors.pytree import State, as_dict, tree_map
from ..tensors.rng_streams import new_stream, preserve_rng_state, use_stream
from ..tensors.torch_compat import has_values
from .adapter import BoundModel
from .components import no_density_error
from .properties import Needs, Property, check_findings, declare

_NUM_PARTICLES = 8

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
    with model.sparing("likelihood", step, x, y.seen):
        distribution = model.distribution("likelihood", x, step).parts
        if not is_distribution(distribution):
            raise no_density_error("likelihood", "a filter in blocks")
        if not factorises_over_units(distribution):
            raise ModelError(
                "a filter in blocks needs a likelihood that is Independent over units, as "
                f"Independent(Normal(x, 1.0), 1) is, but likelihood returns {distribution!r}"
            )
        terms = log_density_by_unit(distribution, y.value, y.seen).to(model.signature.dtype)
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
    original, mixed, is_kept = _swap_blocks(model.signature, x)

    def by_unit(x: State) -> Tensor:
        with preserve_rng_state(model.signature.device), model.separate_checks():
            return log_likelihood_by_unit(model, x, y, step)

    def changed_units(x: State) -> list[int]:
        before, after = by_unit(original), by_unit(x)
        differs = ~torch.isclose(after, before, rtol=1e-3, atol=1e-3) & ~(after - before).isnan()
        return (differs & is_kept).nonzero()[:, -1].tolist()

    if not changed_units(mixed):
        return
    with MeansForRejectionDraws():  # The likelihood's own noise may have made the difference.
        units = [] if changed_units(original) else changed_units(mixed)
    if units:
        reason = (
            f"at step {step.t} the likelihood of unit {min(units)} depends on the state of a unit "
            "in another block, which the filter would ignore. Put them in one block, or have "
            "transition keep what the unit observes in a part of its own state"
        )
        check_findings(BLOCK_NEEDS, {Property.LOCAL_LIKELIHOOD: reason})


@torch.no_grad()
def check_locality_ahead(model: BoundModel, series: Series, x: State) -> None:
    """Apply `check_locality` at every step, to a few draws from the model.

    It is for runs whose steps cannot read values. `x` holds the particles before the series, or is
    None if the series starts at step 0.
    """
    signature = model.signature
    if Property.LOCAL_LIKELIHOOD.name in signature.findings or not has_values(series.y):
        return
    model = BoundModel(model.model, signature)  # Keeps these check values out of the run's.
    shape = Size([_NUM_PARTICLES, *signature.batch])
    with (
        model_context(signature.dtype, signature.device),
        use_stream(new_stream(0, "blocks"), signature.device),
    ):
        x = tree_map(lambda leaf: leaf[torch.arange(_NUM_PARTICLES) % len(leaf)], x)
        for row in range(len(series)):
            y, step = series[row]
            try:
                x = model.prior(x, step).draw(shape)
            except ModelError:  # With no data to hold it, the state may leave the model's range.
                return
            check_locality(model, x, y, step)


def _swap_blocks(signature: ModelSignature, x: State) -> tuple[State, State, Tensor]:
    """Return a few particles, the same with some blocks from others, and a mask of the kept units.

    Each has a first dimension of tests. There are two tests for each bit of the block index: one
    keeps the blocks in which the bit is set, and one the rest. So for any two blocks, some test
    keeps the first and replaces the second.
    """
    assert signature.blocks is not None
    bits = torch.arange(max(len(signature.blocks.lists) - 1, 1).bit_length())
    is_set = (signature.blocks.owner >> bits[:, None]) & 1 == 1
    is_kept = torch.cat([is_set, ~is_set])

    def for_dims(dims: int) -> Tensor:
        return is_kept.view(len(is_kept), *[1] * (dims - 1), -1)

    def mix(leaf: Tensor) -> Tensor:
        return leaf.where(for_dims(leaf.dim()), leaf.flip(0))

    few = tree_map(lambda leaf: leaf[:_NUM_PARTICLES], x)
    original = tree_map(lambda leaf: torch.stack([leaf] * len(is_kept)), few)
    return original, tree_map(mix, few), for_dims(2 + len(signature.batch))
