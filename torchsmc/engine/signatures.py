"""Where a run's layout comes from: its state, a run of the same structure, or probing."""

from collections.abc import Hashable
from typing import NamedTuple

from ..backends.cpu.signature_cache import (
    AnalysedSignature,
    CachedSignature,
    look_up_signature,
    signature_cache_key,
)
from ..core.config import FilterConfig
from ..data.series import Data, Series
from ..data.signature import ModelSignature
from ..model.analysis import analyse_model
from ..results.state import FilterState, cached_signature, check_state
from ..tensors.pytree import leaves


class Found(NamedTuple):
    """A layout that the filter has accepted, and the data in it.

    Attributes:
        known: What the native back end can take from how it was found.
    """

    signature: ModelSignature
    series: Series
    known: CachedSignature | AnalysedSignature | None = None


def key_of(config: FilterConfig, data: Data) -> Hashable:
    """Equal for two runs if the layout that one leaves in its state serves the other."""
    given = leaves(data.y) + leaves(data.inputs)
    return config.memory.token, tuple((x.shape[1:], x.dtype, x.device) for x in given)


def find_layout(
    config: FilterConfig, data: Data, state: FilterState | None, thorough: bool, is_online: bool
) -> Found:
    """With `thorough`, probing looks for more, and warns of what it finds."""
    if state is not None:
        if (signature := cached_signature(state, key_of(config, data))) is not None:
            return Found(signature, Series(data, signature))
        check_state(state, config.model, config.size)
    occasion = signature_cache_key(config, data, state, thorough, is_online)
    if occasion and (recalled := look_up_signature(occasion, config, data, state, is_online)):
        return Found(recalled.signature, recalled.series, recalled)
    probed = analyse_model(
        config.model,
        data,
        config.recipe.methods,
        particles=None if state is None else config.model_state(state.particles),
        batch=() if state is None else state.log_weights.shape[1:],
        thorough=thorough,
    )
    signature = config.prepare_signature(probed)
    if thorough:
        signature.issue_warnings()
    return Found(
        signature,
        Series(data, signature),
        AnalysedSignature(occasion, probed) if occasion else None,
    )
