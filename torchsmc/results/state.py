"""The state of a filter between two observations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..data.columns import ColumnLabels
from ..data.signature import ModelSignature
from ..tensors.pytree import tree_map
from ..tensors.rng_streams import Stream
from . import checkpoint
from .sample import WeightedSample


@dataclass(frozen=True, eq=False)
class FilterState(WeightedSample):
    """The weighted sample for p(x_t | y_0, ..., y_t), and all that is needed to go on from it.

    It is immutable: stepping from one state twice gives the same result twice.

    Attributes:
        t: The index of the last observation absorbed.
        log_likelihood: The estimate of log p(y_0, ..., y_t), of shape `batch`.
        columns: The labels of the data so far, by which later data are put in the same order.
        block_ess: For a filter in B blocks, that of each before it was resampled, `(*batch, B)`.
        block_log_likelihood: Each block's share of `log_likelihood`, `(*batch, B)`.
    """

    t: int
    log_likelihood: Tensor
    _stream: Stream
    _model: str
    _probed: tuple[object, ModelSignature] | None = field(default=None)
    columns: ColumnLabels | None = field(default=None, kw_only=True)
    block_ess: Tensor | None = field(default=None, kw_only=True)
    block_log_likelihood: Tensor | None = field(default=None, kw_only=True)

    @property
    def ess(self) -> Tensor:
        """The effective sample size, of shape `batch`. In blocks it is the lowest block's."""
        if self.block_ess is None:
            return super().ess
        return self.block_ess.amin(-1).where(self.log_likelihood > -math.inf, 0.0)

    def __repr__(self) -> str:
        shapes = tree_map(lambda x: tuple(x.shape), self.particles)
        return f"FilterState(t={self.t}, model={self._model}, particles={shapes})"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_probed": None}

    def state_dict(self) -> dict[str, Any]:
        """A copy in tensors, numbers and strings, for `torch.save`."""
        return checkpoint.pack(
            particles=self.particles,
            log_weights=self.log_weights,
            t=self.t,
            log_likelihood=self.log_likelihood,
            stream=self._stream,
            model=self._model,
            periods=self.periods,
            columns=self.columns and self.columns.to_text(),
            block_ess=self.block_ess,
            block_log_likelihood=self.block_log_likelihood,
        )

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, object]) -> "FilterState":
        """The state that `state_dict` saved. Read its file with `torch.load(weights_only=True)`.

        Raises:
            ValueError: If it is damaged, or was written by a later release.
        """
        saved = checkpoint.unpack(state_dict)
        columns = saved["columns"] and ColumnLabels.from_text(saved["columns"])
        fields = [saved[name] for name in checkpoint.FIELDS]
        by_block = {name: saved[name] for name in checkpoint.BY_BLOCK}
        return cls(*fields, periods=saved["periods"], columns=columns, **by_block)


def stream_of(state: FilterState) -> Stream:
    """The random stream that goes on from a state."""
    return state._stream


def cached_signature(state: FilterState, key: object) -> ModelSignature | None:
    """The layout of the run that made a state, if that run had this key and probed all steps."""
    same = state._probed and state._probed[0] == key and state._probed[1].complete
    return state._probed[1] if state._probed and same else None


def next_step(state: object) -> int:
    """The index of the observation that follows `state`."""
    if not isinstance(state, FilterState):
        hint = "; pass result.state" if hasattr(state, "state") else ""
        hint = "; load it with FilterState.from_state_dict" if isinstance(state, dict) else hint
        raise TypeError(f"state must be a FilterState, got {type(state).__name__}{hint}")
    return state.t + 1


def check_state(state: FilterState, model: object, num_particles: int) -> None:
    """Refuse a state that another model or number of particles produced."""
    if state._model != (name := type(model).__name__):
        raise ValueError(f"this state is from the model {state._model}, but the filter's is {name}")
    if len(state.log_weights) != num_particles:
        raise ValueError(
            f"this state has {len(state.log_weights)} particles, "
            f"but the filter has num_particles={num_particles}"
        )
