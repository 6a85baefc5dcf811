"""The state of a filter between two observations."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._core.layout import Layout
from .._core.streams import Stream
from .._core.tree import tree_map
from ..sample import WeightedSample
from . import checkpoint


@dataclass(frozen=True, eq=False)
class FilterState(WeightedSample):
    """The weighted sample for p(x_t | y_0, ..., y_t), and all that is needed to go on from it.

    It is immutable: stepping from one state twice gives the same result twice.

    Attributes:
        t: The index of the last observation absorbed.
        log_likelihood: The estimate of log p(y_0, ..., y_t), of shape `batch`.
    """

    t: int
    log_likelihood: Tensor
    _stream: Stream
    _model: str
    _probed: tuple[Any, Layout] | None = field(default=None)

    def __repr__(self) -> str:
        shapes = tree_map(lambda x: tuple(x.shape), self.particles)
        return f"FilterState(t={self.t}, model={self._model}, particles={shapes})"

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
        )

    @classmethod
    def from_state_dict(cls, state_dict: dict[str, Any]) -> "FilterState":
        """The state that `state_dict` saved. Read its file with `torch.load(weights_only=True)`.

        Raises:
            ValueError: If it is damaged, or was written by a later release.
        """
        *fields, periods = checkpoint.unpack(state_dict)
        return cls(*fields, periods=periods)
