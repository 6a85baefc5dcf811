"""The CUDA back end on the pretend accelerator, where a tensor on the wrong device is an error."""

import pytest
import torch
from torch.distributions import LogNormal, Normal, Uniform

import torchsmc
from tests import exact
from tests.backends.cuda import stand_in
from tests.device import accelerator, tasks
from tests.device.accelerator import DEVICE
from torchsmc import learning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PARAMETERS = {"phi": 0.9, "sigma": 0.4}


@pytest.fixture
def driver():
    with stand_in.emulated(accelerator.NAME) as emulated_driver:
        yield emulated_driver


def build(parameters):
    return tasks.build(parameters, compile=True)


def on_device(numbers):
    return {name: torch.tensor(x, device=DEVICE) for name, x in numbers.items()}


def test_the_cost_of_a_prepared_call_does_not_grow_with_the_series(driver):
    costs = []
    for steps in (5, 50):
        parameters = on_device(PARAMETERS)
        prepared = torchsmc.prepare(build, parameters, tasks.series(steps, DEVICE))
        for _ in range(2):  # The second call checks the model again.
            prepared.log_likelihood(parameters)
        driver.launches.clear()
        with accelerator.counting() as counts:
            assert prepared.log_likelihood(parameters).device == DEVICE
        costs.append((len(driver.launches), counts.launches, counts.reads, counts.uploads))
    assert costs[0] == costs[1]
    assert len(driver.launches) == 1 and counts.reads == len(parameters) + 2


def _smoothed_gradient(y):
    parameters = {name: x.requires_grad_() for name, x in on_device(PARAMETERS).items()}
    total = build(parameters).log_likelihood(y, gradient="smoothed")
    return torch.autograd.grad(total, parameters["phi"])[0]


def _chains(y, sampler):
    sizes = {"num_samples": 2, "warmup_steps": 2, "num_chains": 2}
    zero, one = y.new_zeros(()), y.new_ones(())
    priors = {"phi": Uniform(zero, one), "sigma": LogNormal(-one, 0.5)}
    return sampler(priors, build, y, **sizes, **tasks.QUIET).samples["phi"]


def _search(y):
    sizes = {"num_starts": 2, "num_iterations": 1, "num_replicates": 2}
    fit = learning.iterated_filtering(tasks.PRIORS, build, y, **sizes, **tasks.QUIET)
    return fit.estimates["phi"]


def _sites(y):
    readings = {"change": y, "trades": (3 * y).abs().round()}
    pf = torchsmc.BootstrapFilter(tasks.storms(), 12, compile=True)
    return pf.run(readings, quantiles=[0.5]).quantiles


def _host_table(y):
    """Eagerly, an entry of a table on the host is a scalar, which any device accepts."""
    pushes, scale = torch.linspace(0, 1, len(y)), y.new_ones(())
    model = exact.model_with(transition=lambda x, step: Normal(x + pushes[step.t], scale))
    return torchsmc.BootstrapFilter(model, 12, compile=True).log_likelihood(y)


METHODS = {
    "a table on the host": _host_table,
    "gaps": lambda y: build(PARAMETERS).run(y.where(y < 0.5, torch.nan)).mean,
    "Pyro sites": _sites,
    "smooth": lambda y: build(PARAMETERS).smooth(y).mean,
    "smoothed gradient": _smoothed_gradient,
    "pmmh": lambda y: _chains(y, learning.pmmh),
    "particle_gibbs": lambda y: _chains(y, learning.particle_gibbs),
    "smc2": lambda y: learning.smc2(tasks.PRIORS, build, y, num_samples=16, **tasks.QUIET).mean[
        "phi"
    ],
    "iterated_filtering": _search,
}


@pytest.mark.parametrize("name", METHODS)
def test_a_method_runs_in_the_kernel(name, driver):
    result = METHODS[name](tasks.series(5, DEVICE))
    assert result.device == DEVICE and result.isfinite().all() and driver.launches
