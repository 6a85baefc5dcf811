"""`compile=True` does no needless work, and says what it is building if that takes long."""

import threading

import pyro.distributions
import pytest
import torch
from torch import nn
from torch.distributions import Binomial, Normal, Poisson

from tests.exact import SERIES, model_with
from torchsmc import BootstrapFilter
from torchsmc.backends.common import programs
from torchsmc.compiler import waits
from torchsmc.compiler.trace import validate
from torchsmc.engine import signatures

pytestmark = pytest.mark.filterwarnings("error::torchsmc.CompileWarning")


@pytest.fixture
def work(monkeypatch):
    """List the traces, analyses and lowerings."""
    done = []

    def listed(name, original):
        return lambda *args, **options: done.append(name) or original(*args, **options)

    for module, name in (
        (validate, "trace"),
        (signatures, "analyse_model"),
        (programs, "lower_step"),
    ):
        monkeypatch.setattr(module, name, listed(name, getattr(module, name)))
    return done


def network(width):
    net = nn.Sequential(nn.Linear(1, width), nn.Linear(width, width), nn.Linear(width, 1))
    return model_with(transition=lambda x, step: Normal(net(x[..., None])[..., 0], 1.0))


def test_a_large_network_is_traced_once_and_a_small_one_still_compiles(work):
    def total(model, compile):
        return BootstrapFilter(model, 20, compile=compile).run(SERIES, seed=0).log_likelihood

    total(network(70), True)
    work.clear()
    large, small = network(70), network(3)
    assert total(large, True) == total(large, False)
    assert "trace" not in work
    assert total(small, True) != total(small, False)
    work.clear()
    total(large, True)
    assert "trace" not in work


def test_alternating_models_and_gaps_stay_in_the_caches(work):
    def moved(function):
        return model_with(transition=lambda x, step: Normal(function(x), 1.0))

    functions = torch.sin, torch.tanh, nn.Softplus(1.5), nn.Softplus(4.0)
    filters = [BootstrapFilter(moved(function), 20, compile=True) for function in functions]
    whole = torch.ones(5)
    gapped = whole.index_fill(0, torch.tensor(2), torch.nan)
    for _ in range(2):
        work.clear()
        for pf in filters:
            pf.run(whole), pf.run(gapped)
    assert set(work) == {"trace"}


def test_a_start_that_cannot_be_lowered_is_tried_once(work):
    start = pyro.distributions.Empirical(torch.randn(300), torch.zeros(300))
    pf = BootstrapFilter(model_with(initial=lambda: start), 20, compile=True)
    first = pf.log_likelihood(SERIES, seed=0)
    work.clear()
    assert pf.log_likelihood(SERIES, seed=0) == first
    assert set(work) == {"trace"}


def test_a_simulator_with_learnt_rates_is_recognised_in_any_random_state(work):
    rate = nn.Parameter(torch.tensor(0.5))
    model = model_with(
        initial=lambda: 3.0,
        transition=lambda x, step: 1 + Binomial(Binomial(x, rate).sample(), rate).sample(),
        likelihood=lambda x, step: Poisson(x),
    )
    pf = BootstrapFilter(model, 20, compile=True)
    for seed in range(6):
        torch.manual_seed(seed)
        pf.log_likelihood(torch.ones(3))
    assert work.count("analyse_model") == 1


@pytest.mark.parametrize("right", [False, True])
@pytest.mark.parametrize("size", [33, 64, 50_000])
def test_a_long_table_is_bisected(size, right):
    table = torch.arange(2.0 * size)[::2].contiguous()
    points = torch.tensor([0.0, -1.0, 0.0, 6.0, 7.0, 2 * size - 2, 2 * size - 3, 2 * size])
    model = model_with(
        transition=lambda x, step: torch.bucketize(0 * x + step.inputs, table, right=right).float()
    )
    pf = BootstrapFilter(model, 2, compile=True)
    found = pf.run(torch.full((8,), torch.nan), inputs=points).mean
    assert found[1:].round().long().equal(torch.bucketize(points[1:], table, right=right))


def test_only_a_long_wait_is_announced_and_only_once(monkeypatch, capsys):
    with waits.announced("building a hut"):
        pass
    assert not capsys.readouterr().err

    def wait_for_the_timer():
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join()

    monkeypatch.setattr(waits, "PATIENCE", 0.3)
    for _ in range(2):
        with waits.announced("building a house"):
            wait_for_the_timer()
    assert capsys.readouterr().err == "torchsmc: building a house\n"
