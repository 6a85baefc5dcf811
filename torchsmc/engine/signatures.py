"""Where a run's layout comes from: its state, a run of the same structure, or probing."""

from collections.abc import Hashable
from typing import NamedTuple

from ..backends.cpu.signature_cache import Probed, Recalled, occasion_of, recall
from ..core.config import Plan
from ..data.series import Data, Series
from ..data.signature import Layout
from ..model.analysis import probe
from ..results.state import FilterState, check_state, probed_for
from ..tensors.pytree import leaves


class Found(NamedTuple):
    """A layout that the filter has accepted, and the data in it.

    Attributes:
        known: What the native back end can take from how it was found.
    """

    layout: Layout
    series: Series
    known: Recalled | Probed | None = None


def key_of(plan: Plan, data: Data) -> Hashable:
    """Equal for two runs if the layout that one leaves in its state serves the other."""
    given = leaves(data.y) + leaves(data.inputs)
    return plan.memory.token, tuple((x.shape[1:], x.dtype, x.device) for x in given)


def find_layout(
    plan: Plan, data: Data, state: FilterState | None, thorough: bool, is_live: bool
) -> Found:
    """With `thorough`, probing looks for more, and warns of what it finds."""
    if state is not None:
        if (layout := probed_for(state, key_of(plan, data))) is not None:
            return Found(layout, Series(data, layout))
        check_state(state, plan.model, plan.size)
    occasion = occasion_of(plan, data, state, thorough, is_live)
    if occasion and (recalled := recall(occasion, plan, data, state, is_live)):
        return Found(recalled.layout, recalled.series, recalled)
    probed = probe(
        plan.model,
        data,
        plan.recipe.methods,
        particles=None if state is None else plan.visible(state.particles),
        batch=() if state is None else state.log_weights.shape[1:],
        thorough=thorough,
    )
    layout = plan.accepted(probed)
    if thorough:
        layout.remark()
    return Found(layout, Series(data, layout), Probed(occasion, probed) if occasion else None)
