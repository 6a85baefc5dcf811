"""What the block particle filter needs of a model: units, each with a local likelihood."""

import torch
from torch import Size, Tensor

from ..data.partition import BlockPartition
from ..data.series import Observation, Series, Step
from ..data.signature import ModelSignature
from ..distributions.families import is_distribution
from ..distributions.unit_densities import factorises_over_units, log_density_by_unit
from ..errors import ModelError
from ..tensors.context import model_context
from ..tensors.pytree import State, as_dict
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.shapes import pad_right
from ..tensors.torch_compat import has_values
from .adapter import BoundModel
from .components import no_density_error
from .properties import Needs, Property, declare

_NUM_STEPS = 4  # Particles that start from one point need a few steps to spread.
_NUM_PAIRS = 4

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
def require_local_likelihood(model: BoundModel, series: Series, x: State | None) -> None:
    """Raise if the observations of one block depend on the state of another block.

    `x` holds the particles before the series, or is None if the series starts at step 0.
    """
    signature = model.signature
    if "likelihood" in signature.random or not has_values(series.y):
        return
    model = BoundModel(model.model, signature)  # Keeps these check values out of the run's.
    shape = Size([2 * _NUM_PAIRS, *signature.batch])
    assert signature.blocks is not None
    with (
        model_context(signature.dtype, signature.device),
        use_stream(new_stream(0, "blocks"), signature.device),
    ):
        if x is not None:
            first_particle = torch.zeros(*shape, len(signature.blocks.lists), dtype=torch.long)
            x = signature.blocks.take(x, first_particle)
        for row in range(min(_NUM_STEPS, len(series))):
            y, step = series[row]
            x = model.prior(x, step).draw(shape)
            if (unit := _first_nonlocal_unit(model, signature.blocks, x, y, step)) is not None:
                raise ModelError(
                    f"the likelihood of unit {unit} depends on the state of a unit in another "
                    "block, and a filter in blocks would ignore that. Put them in one block, or "
                    "have transition keep what the unit observes in a part of its own state."
                )


def _first_nonlocal_unit(
    model: BoundModel, blocks: BlockPartition, x: State, y: Observation, step: Step
) -> int | None:
    """Return the first unit whose likelihood depends on another block, or None.

    Pairs of particles swap some of their blocks, which should only permute the likelihoods. There
    is one test for each bit of the block index, and it swaps the blocks in which that bit is set.
    So any two blocks are separated in at least one test.
    """
    numbers = torch.arange(len(blocks.lists))
    bits = torch.arange(len(blocks.lists).bit_length())
    swapped = (numbers >> bits[:, None]) & 1
    particles = torch.arange(2 * _NUM_PAIRS)
    sources = (particles[:, None, None] ^ swapped).flatten(0, 1)
    batch = model.signature.batch
    sources = pad_right(sources, 2 + len(batch)).movedim(1, -1).expand(-1, *batch, -1)
    original = log_likelihood_by_unit(model, x, y, step).expand(len(particles), *batch, -1)
    mixed = log_likelihood_by_unit(model, blocks.take(x, sources), y, step)
    expected = blocks.take(original, sources)
    differs = ~torch.isclose(mixed, expected, rtol=1e-3, atol=1e-3) & ~(mixed + expected).isnan()
    found = differs.flatten(0, -2).any(0).nonzero()
    return int(found[0]) if len(found) else None
