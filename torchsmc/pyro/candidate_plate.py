"""Independent resampling for `SMCFilter`, whose program can run only once in a step.

The whole table of candidates is propagated in one call, on one flat plate.
"""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager

from pyro.infer import smcfilter
from torch import Tensor

from ..errors import ModelError
from ..resampling.base import Move
from ..tensors.checks import check_memory
from ..tensors.particles import gather_particles

MEMORY_ADVICE = "Use fewer particles, or IndependentResampler(num_candidates=K)."


class TableState(smcfilter.SMCState):
    """Pyro's `SMCState`, which during a call may hold a whole table of candidates."""

    def __init__(self, num_particles: int) -> None:
        super().__init__(num_particles)
        self._nominal = num_particles

    def __setitem__(self, key: Hashable, value: Tensor) -> None:
        super().__setitem__(key, self.repeat_for_table(value))

    @property
    def log_weights(self) -> Tensor:
        """The log weight of each particle or candidate."""
        return self._log_weights

    def read_only(self) -> AbstractContextManager[None]:
        """Return a context in which nothing can be set, for running a guide."""
        return self._lock()

    def repeat_for_table(self, value: Tensor) -> Tensor:
        """Repeat a constant that a program built for N particles, so that it fills the table."""
        size = self._num_particles
        if (
            size != self._nominal
            and isinstance(value, Tensor)
            and value.shape[:1] == (self._nominal,)
        ):
            return value.repeat_interleave(size // self._nominal, 0)
        return value

    def load(self, tensors: dict[Hashable, Tensor], log_weights: Tensor) -> None:
        """Replace the contents and the weights."""
        self.clear()
        self.update(tensors)
        self._num_particles, self._log_weights = len(log_weights), log_weights

    def tensors(self) -> dict[Hashable, Tensor]:
        """Return the contents, with their shapes checked: `update` and `copy` do not check them."""
        tensors = {key: self.repeat_for_table(value) for key, value in self.items()}
        for key, value in tensors.items():
            if not isinstance(value, Tensor) or value.shape[:1] != (self._num_particles,):
                raise ModelError(
                    f"state[{key!r}] must be a tensor with its {self._num_particles} particles in "
                    f"dimension 0, got {getattr(value, 'shape', type(value).__name__)}"
                )
        return tensors


class SingleCallMove(Move):
    """A `Move` that runs the program once, on a flat plate of all the requested ancestors."""

    is_single_use = True

    def __init__(self, state: TableState, run: Callable[[], Tensor]) -> None:
        self.state = state
        self.run = run
        self.called = False
        self.lost = False

    def __call__(self, ancestors: Tensor) -> tuple[dict[Hashable, Tensor], Tensor]:
        if self.called:
            raise ValueError("a Pyro program can be moved only once a step")
        self.called = True
        tensors = self.state.tensors()
        bytes_each = sum(x[0].numel() * x.element_size() for x in tensors.values()) + 8
        num_bytes = 4 * ancestors.numel() * bytes_each
        check_memory(num_bytes, ancestors, "the table of candidates", MEMORY_ADVICE)
        flat = ancestors.reshape(-1)
        self.state.load(gather_particles(tensors, flat), self.state.log_weights[flat])
        log_ratios = self.run()
        table = {key: x.unflatten(0, ancestors.shape) for key, x in self.state.tensors().items()}
        return table, log_ratios.view(ancestors.shape)

    def report_lost_track(self, evidence: Tensor) -> None:
        self.lost = bool(evidence > 0)
