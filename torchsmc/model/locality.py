"""What a model must be like for its units to be filtered in blocks."""

import torch
from torch import Size, Tensor

from ..data.partition import BlockPartition
from ..data.series import Observation, Series, Step
from ..data.signature import ModelSignature
from ..distributions.families import is_distribution
from ..distributions.unit_densities import factorises_over_units, log_density_by_unit
from ..errors import ModelError
from ..tensors.context import model_context
from ..tensors.pytree import State, as_dict, pad_right
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.torch_compat import has_values
from .adapter import BoundModel
from .components import no_density_error

_STEPS = 4  # A start may be one point, from which the particles take some steps to spread.
_PAIRS = 4


def count_units(signature: ModelSignature, needed_by: str) -> int:
    """The length of the observation's last dimension, which each part of the state must share."""
    if signature.has_factors or len(signature.observed or ()) > 1:
        raise ModelError(
            f"{needed_by} needs a likelihood that is one distribution over units, so the model "
            "may have only one observed site, and no obs= or pyro.factor."
        )
    if not signature.observation_shape:
        raise ModelError(
            f"{needed_by} needs a likelihood that is Independent over units, but an observation of "
            "this model is one number. Wrap it, as Independent(Normal(x, 1.0), 1). For series "
            "that do not interact, a batch of BootstrapFilter does as well."
        )
    units = signature.observation_shape[-1]
    for key, part in as_dict(signature.state).items():
        if part.shape[-1:] != (units,):
            name = "the state" if key is None else f"the part {key!r} of the state"
            raise ModelError(
                f"{needed_by} needs the {units} units of an observation to be the last dimension "
                f"of each part of the state, but {name} has the shape {tuple(part.shape)}. Give "
                "each unit its own copy of what they share, and NaN for y where one is unobserved."
            )
    return units


def log_likelihood_by_unit(model: BoundModel, x: State, y: Observation, step: Step) -> Tensor:
    """log p(y_u | x) for each unit u, in a last dimension. It is 0 where y is missing."""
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
def require_local_likelihood(model: BoundModel, series: Series, x: State) -> None:
    """Refuse a model in which the observations of one block depend on the state of another.

    `x` holds the particles before the series, or None.
    """
    signature = model.signature
    if "likelihood" in signature.random or not has_values(series.y):
        return
    model = BoundModel(model.model, signature)  # What these draws witness is no part of the run.
    shape = Size([2 * _PAIRS, *signature.batch])
    assert signature.blocks is not None
    with (
        model_context(signature.dtype, signature.device),
        use_stream(new_stream(0, "blocks"), signature.device),
    ):
        if x is not None:
            x = signature.blocks.take(
                x, torch.zeros(*shape, len(signature.blocks.lists), dtype=torch.long)
            )
        for row in range(min(_STEPS, len(series))):
            y, step = series[row]
            x = model.prior(x, step).draw(shape)
            if (unit := _first_to_stray(model, signature.blocks, x, y, step)) is not None:
                raise ModelError(
                    f"the likelihood of unit {unit} depends on the state of a unit in another "
                    "block, and a filter in blocks would ignore that. Put them in one block, or "
                    "have transition keep what the unit observes in a part of its own state."
                )


def _first_to_stray(
    model: BoundModel, blocks: BlockPartition, x: State, y: Observation, step: Step
) -> int | None:
    """A unit whose likelihood changes when other blocks are taken from another particle.

    Each bit of a block's number says whether it is, so every two blocks are parted at some bit.
    """
    numbers = torch.arange(len(blocks.lists))
    bits = torch.arange(len(blocks.lists).bit_length())
    swapped = (numbers >> bits[:, None]) & 1
    own = torch.arange(2 * _PAIRS)
    sources = (own[:, None, None] ^ swapped).flatten(0, 1)
    batch = model.signature.batch
    sources = pad_right(sources, 2 + len(batch)).movedim(1, -1).expand(-1, *batch, -1)
    plain = log_likelihood_by_unit(model, x, y, step).expand(len(own), *batch, -1)
    mixed = log_likelihood_by_unit(model, blocks.take(x, sources), y, step)
    expected = blocks.take(plain, sources)
    strays = ~torch.isclose(mixed, expected, rtol=1e-3, atol=1e-3) & ~(mixed + expected).isnan()
    found = strays.flatten(0, -2).any(0).nonzero()
    return int(found[0]) if len(found) else None
