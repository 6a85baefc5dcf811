"""No loop over time reads the device, and no method needs float64 on it."""

from functools import partial

import pytest
import torch

from tests.device import tasks
from tests.device.accelerator import DEVICE, counting, without_float64

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # The tasks have few particles.


def reads_of(task, num_steps):
    y = tasks.series(num_steps, DEVICE)
    with without_float64(), counting() as counts:
        result = task(y)
    assert result.device == DEVICE and result.isfinite().all()
    return counts.read_at


@pytest.mark.parametrize("name", sorted(tasks.TASKS.keys() - {"smc2"}))
def test_a_longer_series_takes_no_more_reads(name):
    longer, shorter = (reads_of(tasks.TASKS[name], num_steps) for num_steps in (5, 3))
    assert not longer - shorter


def test_smc2_reads_once_for_a_stretch_that_grows_with_the_series():
    """It must read to decide when to rejuvenate."""
    longer, shorter = (reads_of(partial(tasks.smc2, ess_threshold=0), n) for n in (39, 17))
    assert longer.total() - shorter.total() <= 6


def test_each_rejuvenation_of_smc2_reads():
    always, never = (reads_of(partial(tasks.smc2, ess_threshold=x), 3) for x in (1, 0))
    assert always.total() > never.total()


@pytest.mark.parametrize("resampler", ["systematic", "multinomial", "residual", "branching"])
def test_a_batch_of_filters_sums_along_the_last_dimension(resampler, monkeypatch):
    """Along any other, CUDA gives one thread all the particles of a filter."""
    dims, cumsum = [], torch.Tensor.cumsum

    def noting_dim(x, dim, **options):
        if x.shape[dim] >= 12:
            dims.append(dim % x.dim() - x.dim())
        return cumsum(x, dim, **options)

    monkeypatch.setattr(torch.Tensor, "cumsum", noting_dim)
    y = torch.zeros(2, 3, device=DEVICE)
    tasks.volatility(y, resampler=resampler).log_likelihood(y)
    assert set(dims) == {-1}
