"""Irregular times, sub-steps and ragged panels, against exact answers."""

from functools import partial

import pytest
import torch
from torch.distributions import Binomial, Poisson

import torchsmc
from tests.exact import assert_mean
from tests.times.processes import OrnsteinUhlenbeck, kalman, panel
from torchsmc import BootstrapFilter, TimeSeries
from torchsmc.resampling import ClassicalResampler, multinomial

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
both = pytest.mark.parametrize("compile", [False, True])
RATE = torch.tensor(0.9)

FILTERS = {
    "bootstrap": BootstrapFilter,
    "always": partial(BootstrapFilter, resampler="multinomial", ess_threshold=1.0),
    "own resampler": partial(
        BootstrapFilter, resampler=ClassicalResampler(lambda w: multinomial(w))
    ),
    "independent": partial(BootstrapFilter, resampler="independent_weighted"),
    "guided": torchsmc.GuidedFilter,
    "automatic": partial(torchsmc.AuxiliaryFilter, proposal="auto"),
    "auxiliary": torchsmc.AuxiliaryFilter,
    "adapted": torchsmc.FullyAdaptedFilter,
    "nested": partial(torchsmc.NestedFilter, num_candidates=3),
}


def copies(count, is_euler=True):
    return OrnsteinUhlenbeck(RATE.expand(count, 1).clone(), is_euler)


def assert_filters_exactly(result, log_likelihoods, means):
    """E[Z f(x)] is exact however few the particles are."""
    is_present = ~means.isnan()
    assert result.mean[:, 0].isnan().equal(~is_present)
    assert_mean((result.log_likelihood - log_likelihoods).exp(), 1.0)
    assert torch.allclose(result.log_likelihood_increments.sum(0), result.log_likelihood)
    totals = result.log_likelihood_increments.cumsum(0)
    weights = (totals - totals.mean(1, keepdim=True)).exp()
    assert_mean((weights * (result.mean - means[:, None])).transpose(0, 1)[:, is_present], 0.0)
    last = is_present.sum(0) - 1
    assert torch.allclose(result.state.mean, result.mean[last, :, range(3)].T, atol=1e-5)


@both
@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_is_exact_through_substeps(name, compile):
    result = FILTERS[name](copies(1500), 8, compile=compile).run(panel(0.3), seed=0)
    assert_filters_exactly(result, *kalman(RATE, 0.3)[:2])


@both
@pytest.mark.parametrize("start", [None, 0.0])
def test_irregular_times_are_exact_without_substeps(start, compile):
    pf = torchsmc.AuxiliaryFilter(copies(1500, is_euler=False), 8, compile=compile)
    exact = kalman(RATE, is_euler=False, start=start)
    assert_filters_exactly(pf.run(panel(start=start), seed=0), *exact[:2])


@both
@pytest.mark.parametrize("max_dt", [None, 0.3])
@pytest.mark.parametrize("method", ["backward", "mcmc", "genealogy", "marginals"])
def test_smoothers_are_exact(method, max_dt, compile):
    pf = BootstrapFilter(copies(30), 150, compile=compile)
    if method == "marginals":
        found = torchsmc.smoothing.smooth_marginals(pf, panel(max_dt), seed=0)
    else:
        found = pf.smooth(panel(max_dt), num_paths=50, method=method, seed=0)
    exact = kalman(RATE, max_dt)[2]
    assert found.mean[:, 0].isnan().equal(exact.isnan())
    assert_mean(found.mean.transpose(0, 1)[:, ~exact.isnan()], exact[~exact.isnan()], bias=0.01)


@both
@pytest.mark.parametrize("max_dt", [None, 0.3])
@pytest.mark.parametrize("gradient", ["pathwise", "smoothed"])
def test_gradients_are_exact(gradient, max_dt, compile):
    rates, rate = RATE.expand(100, 3).clone().requires_grad_(), RATE.clone().requires_grad_()
    pf = BootstrapFilter(OrnsteinUhlenbeck(rates), 200, compile=compile)
    pf.log_likelihood(panel(max_dt), gradient=gradient, seed=0).sum().backward()
    exact = torch.autograd.functional.jacobian(lambda x: kalman(x, max_dt)[0], rate)
    assert_mean(rates.grad, exact, bias=0.005)


@both
def test_history_has_the_ancestors_of_the_last_observation(compile):
    """A label that never changes shows which particle each one descends from."""
    model = torchsmc.StateSpaceModel.from_functions(
        lambda: torch.distributions.Normal(0.0, 1.0),
        lambda x, step: x + step.dt,
        lambda x, step: torch.distributions.Normal(x, 2.0),
    )
    pf = BootstrapFilter(model, 2000, ess_threshold=1.0, resampler="multinomial", compile=compile)
    data = panel(0.3)
    result = pf.run(data, history=True, seed=0)
    parents = result.particles[:-1].gather(1, result.ancestors[1:])
    assert torch.allclose(parents + data.gaps[1:, None].float(), result.particles[1:], atol=1e-5)


class Conversion(torchsmc.StateSpaceModel):
    """Three molecules switch on and off. The activations since the last reading are counted."""

    def __init__(self, on):
        super().__init__()
        self.on = on

    def initial(self):
        return {"active": Binomial(3, torch.full_like(self.on, 0.5)), "events": torch.tensor(0.0)}

    def transition(self, x, step):
        up = Binomial(3 - x["active"], -torch.expm1(-self.on * step.dt)).sample()
        down = Binomial(x["active"], -torch.expm1(-0.7 * step.dt)).sample()
        events = torch.where(step.substep == 0, 0.0, x["events"]) + up
        return {"active": x["active"] + up - down, "events": events}

    def likelihood(self, x, step):
        return Poisson(0.3 + x["events"])


def conversion_log_likelihood(times, counts, max_dt):
    """Sum over the active molecules and the events, which are at most 3 in each sub-step."""

    def chances(count, rate):
        chance = -torch.expm1(torch.tensor(-rate))
        return Binomial(count, chance).log_prob(torch.arange(count + 1.0)).exp()

    active, now = torch.tensor([1.0, 3, 3, 1]) / 8, 0.0
    for time, count in zip(times, counts, strict=True):
        substeps = int(-((now - time) // max_dt))
        dt, joint = (time - now) / substeps, torch.zeros(4, 3 * substeps + 1)
        joint[:, 0] = active
        for _ in range(substeps):
            before, joint = joint, torch.zeros_like(joint)
            for n in range(4):
                for up, p in enumerate(chances(3 - n, 1.2 * dt)):
                    for down, q in enumerate(chances(n, 0.7 * dt)):
                        joint[n + up - down] += p * q * before[n].roll(up)
        seen = Poisson(0.3 + torch.arange(joint.shape[1])).log_prob(torch.tensor(count)).exp()
        active, now = joint @ seen, time
    return active.sum().log()


@both
def test_a_reaction_network_is_exact(compile):
    times, counts = [[0.9, 1.2, 2.6], [1.7, 2.1]], [[2.0, 0.0, 3.0], [4.0, 1.0]]
    data = TimeSeries([torch.tensor(y) for y in counts], times, start=0.0, max_dt=0.25)
    pf = BootstrapFilter(Conversion(torch.full((1000, 1), 1.2)), 30, compile=compile)
    exact = [conversion_log_likelihood(*unit, 0.25) for unit in zip(times, counts, strict=True)]
    assert_mean((pf.log_likelihood(data, seed=0) - torch.stack(exact)).exp(), 1.0)
