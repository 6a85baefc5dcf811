"""The kernel's structs and seeds, and moments of coordinates with more digits than the weights."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from torchsmc import BootstrapFilter, StateSpaceModel, WeightedSample
from torchsmc.backends.cpu import launch
from torchsmc.backends.cpu.kernel.launch_args import JOB, Job
from torchsmc.backends.cpu.vm.structs import struct_at

FAR = 300_000_007
LONG = [torch.int64, torch.int32, torch.float64]


def exact_moments(offsets, log_weights):
    weights = log_weights.double().softmax(0)
    mean = (weights * offsets).sum(0)
    return mean, (weights * (offsets - mean) ** 2).sum(0)


class Counter(StateSpaceModel):
    """A count near `FAR`, which a float32 level moves."""

    def __init__(self, dtype):
        super().__init__()
        self.kind = dtype

    def initial(self):
        return {"level": Normal(0.0, 1.0), "count": torch.tensor(FAR, dtype=self.kind)}

    def transition(self, x, step):
        level = 0.5 * x["level"] + torch.randn_like(x["level"])
        return {"level": level, "count": x["count"] + (level > 0).to(self.kind)}

    def likelihood(self, x, step):
        return Normal(x["level"], 1.0)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("dtype", [torch.int64, torch.int32])
def test_a_long_coordinate_keeps_its_moments_beside_float32_weights(dtype, compile):
    result = BootstrapFilter(Counter(dtype), 1000, compile=compile).run(torch.ones(6), seed=0)
    state = result.state
    assert state.log_weights.dtype == torch.float32
    mean, variance = exact_moments(state.particles["count"] - FAR, state.log_weights)
    assert variance > 0.1
    assert float(result.variance["count"][-1]) == pytest.approx(float(variance), rel=1e-5)
    found = result.mean["count"][-1]
    torch.testing.assert_close(found, (FAR + mean).to(found.dtype), rtol=0, atol=1e-5)


@pytest.mark.parametrize("periods", [None, torch.tensor(0.0)])
@pytest.mark.parametrize("dtype", LONG)
def test_a_sample_of_long_values_has_exact_moments(dtype, periods):
    offsets = torch.arange(1000) % 7
    log_weights = torch.linspace(0, 3, 1000).sin()
    mean, variance = exact_moments(offsets, log_weights)
    sample = WeightedSample((FAR + offsets).to(dtype), log_weights, periods=periods)
    kind = torch.float64 if dtype == torch.float64 else torch.float32
    torch.testing.assert_close(sample.mean, (FAR + mean).to(kind), rtol=0, atol=1e-5)
    torch.testing.assert_close(sample.variance, variance.to(kind), rtol=1e-5, atol=0)
    torch.testing.assert_close(sample.covariance, variance.to(kind), rtol=1e-5, atol=0)


def test_a_struct_is_the_memory_of_its_dtype_and_has_no_other_fields():
    jobs = np.zeros(1, JOB)
    job = struct_at(Job, jobs.ctypes.data)
    job.threshold = 0.25
    job.done = 7
    assert (jobs["threshold"][0], jobs["done"][0]) == (0.25, 7)
    with pytest.raises(AttributeError):
        job.treshold = 0.5


def test_short_calls_still_run_after_threads_have_stopped_the_job(monkeypatch):
    def total(threaded_steps):
        live = BootstrapFilter(Counter(torch.int64), 100, compile=True).online(seed=0)
        for t in range(6):
            monkeypatch.setattr(launch, "_MAX_CALL_TIME", 0 if t in threaded_steps else 1e18)
            live.update(1.0)
        return live.log_likelihood

    assert total({2, 3}) == total(set())
