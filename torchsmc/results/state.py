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
    """The weighted sample for p(x_t | y_0, ..., y_t), and all that is needed to resume filtering.

    A state is immutable: stepping from one state twice gives the same result twice.

    Attributes:
        t: The index of the last observation processed.
        log_likelihood: The estimate of log p(y_0, ..., y_t), of shape `batch`.
        columns: The column labels of the data so far. Later data are reordered to match them.
        previous_y: The latest observed value of each entry of y, for the next `step.previous_y`.
        block_ess: For a `BlockFilter` with B blocks, each block's effective sample size before
            resampling, `(*batch, B)`.
        block_log_likelihood: Each block's term of `log_likelihood`, `(*batch, B)`.
    """

    t: int
    log_likelihood: Tensor
    _stream: Stream
    _model: str
    _probed: tuple[object, ModelSignature] | None = field(default=None)
    columns: ColumnLabels | None = field(default=None, kw_only=True)
    previous_y: Tensor | None = field(default=None, kw_only=True)
    block_ess: Tensor | None = field(default=None, kw_only=True)
    block_log_likelihood: Tensor | None = field(default=None, kw_only=True)

    @property
    def ess(self) -> Tensor:
        """The effective sample size, of shape `batch`. With blocks, the minimum over them."""
        if self.block_ess is None:
            return super().ess
        return self.block_ess.amin(-1).where(self.log_likelihood > -math.inf, 0.0)

    def __repr__(self) -> str:
        shapes = tree_map(lambda x: tuple(x.shape), self.particles)
        return f"FilterState(t={self.t}, model={self._model}, particles={shapes})"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_probed": None}

    def state_dict(self) -> dict[str, Any]:
        """Return a copy as a dict of tensors, numbers and strings, for `torch.save`."""
        return checkpoint.pack(
            particles=self.particles,
            log_weights=self.log_weights,
            t=self.t,
            log_likelihood=self.log_likelihood,
            stream=self._stream,
            model=self._model,
            periods=self.periods,
            columns=self.columns and self.columns.to_text(),
            previous_y=self.previous_y,
            block_ess=self.block_ess,
            block_log_likelihood=self.block_log_likelihood,
        )

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, object]) -> "FilterState":
        """Restore a state from the dict that `state_dict` returned.

        A saved dict can be read with `torch.load(weights_only=True)`.

        Raises:
            ValueError: If the dict is damaged, or was written by a later release.
        """
        saved = checkpoint.unpack(state_dict)
        columns = saved["columns"] and ColumnLabels.from_text(saved["columns"])
        fields = [saved[name] for name in checkpoint.FIELDS]
        extras = {name: saved[name] for name in checkpoint.EXTRAS if name != "columns"}
        return cls(*fields, columns=columns, **extras)


def stream_of(state: FilterState) -> Stream:
    """Return the random stream with which a run from `state` continues."""
    return state._stream


def cached_signature(state: FilterState, key: object) -> ModelSignature | None:
    """Return the model signature of the run that produced `state`, if it can be reused.

    It can if that run had the same cache `key`, and its analysis covered the later steps too.
    """
    if not state._probed:
        return None
    cached_key, signature = state._probed
    return signature if cached_key == key and signature.complete else None


def next_step(state: object) -> int:
    """Return the index of the next observation. Raise a `TypeError` if `state` is not a state."""
    if not isinstance(state, FilterState):
        hint = "; pass result.state" if hasattr(state, "state") else ""
        hint = "; load it with FilterState.from_state_dict" if isinstance(state, dict) else hint
        raise TypeError(f"state must be a FilterState, got {type(state).__name__}{hint}")
    return state.t + 1


def check_state(state: FilterState, model: object, num_particles: int) -> None:
    """Raise a `ValueError` if `state` came from another model class or number of particles."""
    if state._model != (name := type(model).__name__):
        raise ValueError(f"this state is from the model {state._model}, but the filter's is {name}")
    if len(state.log_weights) != num_particles:
        raise ValueError(
            f"this state has {len(state.log_weights)} particles, "
            f"but the filter has num_particles={num_particles}"
        )
