"""A shortcut for a family must not skip a subclass's own methods, or a wrapper."""

import functools
import warnings

import pyro.distributions as dist
import pytest
import torch

import torchsmc
from tests import exact
from torchsmc.distributions.densities import log_density
from torchsmc.distributions.families import unwrap
from torchsmc.distributions.gaussians import Gaussian
from torchsmc.distributions.point_masses import UNIT_MASS

LOC, COLUMNS = torch.tensor([0.5, -1.0, 2.0]), torch.tensor([[1.0], [0.5], [-0.7]])
COVARIANCE = COLUMNS @ COLUMNS.T + torch.eye(3)


def periodic(family):
    """A subclass whose density is the family's, repeated every 20."""

    class Periodic(family):
        @functools.wraps(family.log_prob)
        def log_prob(self, value):
            return super().log_prob((value + 10) % 20 - 10)

    return Periodic


@pytest.mark.parametrize(
    "distribution",
    [
        periodic(dist.MultivariateNormal)(LOC, COVARIANCE),
        periodic(dist.LowRankMultivariateNormal)(LOC, COLUMNS, torch.ones(3)),
    ],
)
def test_a_gaussian_subclass_keeps_its_density_where_values_are_missing(distribution):
    value = torch.tensor([0.3, 0.1, 1.0])
    seen = torch.tensor([[True, True, True], [True, False, True], [False, False, False]])
    marginal = dist.MultivariateNormal(LOC[::2], COVARIANCE[::2, ::2]).log_prob(value[::2])
    expected = torch.stack([distribution.log_prob(value), marginal, torch.zeros(())])
    torch.testing.assert_close(log_density(distribution, value + 20, seen), expected)


def test_only_a_gap_within_the_event_of_a_gaussian_subclass_warns():
    def likelihood(x, step):
        means = x[..., None, None] + LOC.expand(2, 3)
        return periodic(dist.MultivariateNormal)(means, COVARIANCE).to_event(1)

    pf = torchsmc.BootstrapFilter(exact.model_with(likelihood=likelihood), 10)
    y = LOC.repeat(3, 2, 1)
    y[1, 0] = exact.NAN
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pf.run(y)
    y[2, 1, 2] = exact.NAN
    with pytest.warns(UserWarning, match="partly missing within a multivariate normal"):
        pf.run(y)


def test_a_density_that_is_replaced_in_any_way_is_called():
    patched = dist.Normal(LOC, 1.0)
    patched.log_prob = lambda value: -value.abs()
    wrapper = periodic(dist.Independent)(dist.Normal(LOC, 1.0), 1)
    for distribution in (periodic(dist.Poisson)(LOC.exp()), patched, wrapper):
        value = torch.full((3,), 22.0)
        torch.testing.assert_close(log_density(distribution, value), distribution.log_prob(value))
    assert unwrap(wrapper).base is wrapper


def test_the_masks_of_nested_wrappers_are_combined():
    rows, columns = torch.tensor([True, False]), torch.tensor([True, True, False])
    normal = dist.Normal(torch.zeros(2, 3), 1.0)
    base, mask = unwrap(normal.mask(columns).to_event(1).mask(rows).to_event(1))
    assert base is normal
    assert torch.equal(mask, rows[:, None] & columns)


class Jumpy(dist.Normal):
    """Adds Laplace noise. Its `log_prob` is right for a scale of zero."""

    def rsample(self, sample_shape=()):
        return dist.Laplace(super().rsample(sample_shape), 1.0).rsample()

    def log_prob(self, value):
        return dist.Laplace(self.loc, 1.0).log_prob(value)


def test_a_subclass_with_a_density_at_scale_zero_has_no_point_mass():
    distribution = Jumpy(LOC, torch.zeros(3), validate_args=False)
    torch.testing.assert_close(
        log_density(distribution, LOC + 1, atoms=UNIT_MASS), distribution.log_prob(LOC + 1)
    )


def test_the_kalman_update_warns_of_a_subclass():
    with pytest.warns(UserWarning, match="reads Jumpy as a plain normal"):
        Gaussian.of(Jumpy(LOC, 1.0).to_event(1))


def test_a_derived_predictive_warns_of_another_likelihood():
    class Robust(torchsmc.models.LinearGaussian):
        def likelihood(self, x, step):
            return dist.StudentT(3.0, x)

    with pytest.warns(UserWarning, match="does not call its own likelihood"):
        torchsmc.FullyAdaptedFilter(Robust(0.9, 1.0, 1.0, 1.0), 10).run(exact.SERIES)


def test_the_automatic_proposal_leaves_a_subclass_to_its_own_sampler():
    class Clipped(dist.Normal):
        def rsample(self, sample_shape=()):
            return super().rsample(sample_shape).clamp(-1, 1)

    model = exact.model_with(transition=lambda x, step: Clipped(x, 1.0))
    with pytest.warns(UserWarning, match="nothing to guide"):
        result = torchsmc.GuidedFilter(model, 50, proposal="auto").run(torch.full((3,), 2.0))
    assert result.state.particles.abs().max() <= 1


@pytest.mark.parametrize("compile", [False, True])
def test_a_linear_model_draws_with_a_singular_covariance(compile):
    direction = torch.tensor([[0.5], [1.0], [-2.0]])
    noise = direction @ direction.T
    model = torchsmc.models.LinearGaussian(0.9, noise, torch.ones(1, 3), 1.0, 0.0, noise)
    states, y = model.simulate(4)
    torch.testing.assert_close(states, states[:, 1:2] * direction.T, atol=1e-4, rtol=1e-4)
    for kind in (torchsmc.BootstrapFilter, torchsmc.GuidedFilter):
        exact.assert_matches_kalman(kind(model, 20, compile=compile), y)


def test_an_indefinite_covariance_is_not_drawn_from():
    model = torchsmc.models.LinearGaussian(1.0, torch.tensor([[1.0, 1.1], [1.1, 1.0]]), 1.0, 1.0)
    with pytest.raises(ValueError, match=r"NaN|scale_tril"):
        model.simulate(3)
