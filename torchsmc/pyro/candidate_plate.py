"""Lets a Pyro program, which can run only once a step, move a whole table of candidates."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager

from pyro.infer import smcfilter
from torch import Tensor

from ..errors import ModelError
from ..resampling.base import Generation, Move
from ..tensors.checks import check_memory
from ..tensors.pytree import gather_particles

WAY_OUT = "Use fewer particles, or IndependentResampler(num_candidates=K)."


class TableState(smcfilter.SMCState):
    """Pyro's state, which for the length of a call may hold a whole table of candidates."""

    def __init__(self, num_particles: int) -> None:
        super().__init__(num_particles)
        self._nominal = num_particles

    def __setitem__(self, key: Hashable, value: Tensor) -> None:
        super().__setitem__(key, self.spread(value))

    @property
    def log_weights(self) -> Tensor:
        """The weight of each entry."""
        return self._log_weights

    def read_only(self) -> AbstractContextManager[None]:
        """A context in which nothing can be set, for a guide."""
        return self._lock()

    def spread(self, value: Tensor) -> Tensor:
        """A constant that a program built for N particles, repeated to fill the table."""
        size = self._num_particles
        if (
            size != self._nominal
            and isinstance(value, Tensor)
            and value.shape[:1] == (self._nominal,)
        ):
            return value.repeat_interleave(size // self._nominal, 0)
        return value

    def load(self, tensors: dict[Hashable, Tensor], log_weights: Tensor) -> None:
        """Replace everything."""
        self.clear()
        self.update(tensors)
        self._num_particles, self._log_weights = len(log_weights), log_weights

    def tensors(self) -> dict[Hashable, Tensor]:
        """The contents, checked: `update` and `copy` let anything in."""
        tensors = {key: self.spread(value) for key, value in self.items()}
        for key, value in tensors.items():
            if not isinstance(value, Tensor) or value.shape[:1] != (self._num_particles,):
                raise ModelError(
                    f"state[{key!r}] must be a tensor with its {self._num_particles} particles in "
                    f"dimension 0, got {getattr(value, 'shape', type(value).__name__)}"
                )
        return tensors


class OneCall(Move):
    """Runs a program once, on a flat plate that holds every ancestor asked for."""

    is_single_use = True

    def __init__(self, state: TableState, run: Callable[[], Tensor]) -> None:
        self.state, self.run, self.called, self.lost = state, run, False, False

    def __call__(self, ancestors: Tensor) -> tuple[dict[Hashable, Tensor], Tensor]:
        if self.called:
            raise ValueError("a Pyro program can be moved only once a step")
        self.called, tensors, cells = True, self.state.tensors(), ancestors.numel()
        each = sum(x[0].numel() * x.element_size() for x in tensors.values()) + 8
        check_memory(4 * cells * each, ancestors, "the table of candidates", WAY_OUT)
        flat = ancestors.reshape(-1)
        self.state.load(gather_particles(tensors, flat), self.state.log_weights[flat])
        log_ratios = self.run()
        table = {key: x.unflatten(0, ancestors.shape) for key, x in self.state.tensors().items()}
        return table, log_ratios.view(ancestors.shape)

    def report_lost_track(self, evidence: Tensor) -> None:
        self.lost = bool(evidence > 0)

    def without_resampling(self, log_weights: Tensor) -> Generation:
        raise NotImplementedError
