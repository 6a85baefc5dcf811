"""Finds a run's model signature: in its state, in the cache, or by analysing the model."""

from collections.abc import Hashable
from typing import NamedTuple

from ..backends.common.signature_cache import KnownSignature, look_up_signature, signature_cache_key
from ..core.config import FilterConfig
from ..data.series import Data, Series
from ..data.signature import ModelSignature
from ..model.analysis import analyse_model
from ..results.state import FilterState, cached_signature, check_state
from ..tensors.pytree import leaves


class FoundSignature(NamedTuple):
    """A signature that the filter has accepted, and the data conformed to it.

    Attributes:
        known: The entry of the CPU back end's signature cache that was found, or is to be stored.
    """

    signature: ModelSignature
    series: Series
    known: KnownSignature | None = None


def state_signature_key(config: FilterConfig, data: Data) -> Hashable:
    """Return the key of a state's cached signature. Runs with equal keys share the signature."""
    given = leaves(data.y) + leaves(data.inputs)
    rows = tuple((x.shape[1:], x.dtype, x.device) for x in given)
    return config.memory.token, rows, data.kind_of_times


def find_signature(
    config: FilterConfig, data: Data, state: FilterState | None, thorough: bool, is_online: bool
) -> FoundSignature:
    """Return the model's signature for these data, analysing the model only if none is cached.

    With `thorough`, the analysis makes all its checks, and warns of what it finds.
    """
    if state is not None:
        if (signature := cached_signature(state, state_signature_key(config, data))) is not None:
            return FoundSignature(signature, Series(data, signature))
        check_state(state, config.model, config.size)
    cache_key = signature_cache_key(config, data, state, thorough, is_online)
    if cache_key and (cached := look_up_signature(cache_key, config, data, state, is_online)):
        return FoundSignature(*cached)
    analysed = analyse_model(
        config.model,
        data,
        config.recipe.methods,
        particles=None if state is None else config.model_state(state.particles),
        batch=() if state is None else state.log_weights.shape[1:],
        thorough=thorough,
    )
    signature = config.prepare_signature(analysed)
    if thorough:
        signature.issue_warnings()
    to_cache = KnownSignature(cache_key, analysed) if cache_key else None
    return FoundSignature(signature, Series(data, signature), to_cache)
