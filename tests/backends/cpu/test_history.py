"""A history that stays in the ring buffer of the CPU kernel."""

import pytest
import torch
from torch.distributions import Normal

from tests import exact
from torchsmc import BootstrapFilter, GuidedFilter
from torchsmc.backends.common.history import history_in_kernel
from torchsmc.core.summaries import history_only
from torchsmc.data.series import Data
from torchsmc.engine.run import Run


class EagerFirstStep(exact.Level):
    """The CPU back end cannot lower its step 0."""

    def initial_proposal(self, y, step):
        return Normal(torch.special.bessel_j0(y), 1.0)

    def proposal(self, x, y, step):
        return Normal(x, 1.0)


@pytest.mark.parametrize(
    ("kind", "model"), [(BootstrapFilter, exact.Level()), (GuidedFilter, EagerFirstStep())]
)
def test_the_ring_holds_what_history_only_reports(kind, model):
    run = Run.of(kind(model, 40, compile=True), Data.read(exact.SERIES), thorough=False)
    _, expected = run.finish(3, history_only, compile=True)
    task = run.task(history_in_kernel)
    backend = run.choose_backend(task, True, set()).backend
    _, record = run.advance(task, backend, run.series, run.position(None, 3), None)
    history = backend.kernel_history()
    assert "particles" not in record
    assert (None in history.programs) == (type(model) is exact.Level)
    particles, log_weights, ancestors = history.generations.read_slots(range(1, 7))
    assert particles.equal(expected["particles"])
    assert log_weights.equal(expected["log_weights"])
    assert ancestors[1:].equal(expected["ancestors"][1:])
