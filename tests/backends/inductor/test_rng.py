"""The fused random generator."""

import pytest
import torch
from scipy import stats

from tests.exact import assert_mean
from torchsmc.backends.inductor import rng
from torchsmc.backends.inductor.rng import FusedGenerator, splitmix64


def test_the_published_outputs():
    outputs = [value % 2**64 for value in splitmix64(torch.arange(1, 4)).tolist()]
    assert outputs == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    start = 1234567 * pow(0x9E3779B97F4A7C15, -1, 2**64) % 2**64
    first = splitmix64(torch.tensor(start - 2**64 * (start >= 2**63)) + torch.arange(1, 3))
    assert first.tolist() == [6457827717110365317, 3203168211198807973]


def key():
    return torch.randint(2**62, ())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("name", "distribution"),
    [("uniform", stats.uniform), ("normal", stats.norm), ("exponential", stats.expon)],
)
def test_distributions_and_tails(name, distribution, dtype):
    draws = getattr(FusedGenerator(key()), name)((2_000_000,), dtype)
    assert draws.dtype == dtype
    assert stats.kstest(draws[:200_000], distribution.cdf).pvalue > 1e-5
    assert_mean(1e3 * (draws > distribution.isf(1e-4)), 0.1)
    assert_mean(1e3 * (draws < distribution.ppf(1e-4)), 0.1)


def test_the_sine_has_the_precision_of_float32():
    x = torch.linspace(-0.5, 0.5, 10_001)
    assert (rng._sin_pi(x) - (torch.pi * x.double()).sin()).abs().max() < 3e-7


def test_independence_across_particles_rows_draws_steps_and_seeds():
    start = key()
    source = FusedGenerator(start)
    table = source.normal((500, 500), torch.float32)
    others = [source, FusedGenerator(start + 2**44), FusedGenerator(key())]
    neighbours = [table.roll(1, 0), table.roll(1, 1)]
    for other in neighbours + [other.normal((500, 500), torch.float32) for other in others]:
        assert_mean((table * other).flatten(), 0.0)
        assert_mean((table * other).flatten() ** 2, 1.0)


def test_no_counter_is_used_twice():
    source = FusedGenerator(key(), batch_dims=2)
    draws = [source.uniform(shape, torch.float64).flatten() for shape in [(7, 5, 3, 2), (3, 2), ()]]
    assert len(torch.cat(draws).unique()) == 210 + 6 + 1
