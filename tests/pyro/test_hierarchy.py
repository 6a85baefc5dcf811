"""Pyro's PMMH updates the latent sites of a plate series by series."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from tests.learning.pmmh_sampler.test_panels import Y, builder, exact
from torchsmc.learning.mcmc.convergence import effective_size
from torchsmc.pyro import PMMH, ParticleHMM

pytestmark = pytest.mark.filterwarnings("ignore:.*has not mixed", "ignore:PMMH is calling")

NORMAL = dist.Normal(0.0, 1.0)


def observe(level, shift, y=Y.T, compile=True, name="y"):
    pf = builder(20, compile=compile)({"level": level, "shift": shift})
    pyro.sample(name, ParticleHMM(pf, 3), obs=y)


def nested(mix=lambda level: level, **options):
    top, shift = pyro.sample("top", NORMAL), pyro.sample("shift", NORMAL)
    with pyro.plate("series", 5):
        observe(mix(pyro.sample("level", dist.Normal(top, 1.0))), shift, **options)


def several_for_each_series():
    with pyro.plate("series", 5, dim=-2):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("pair", 2, dim=-1):
            parts = pyro.sample("parts", NORMAL)
        observe(parts.sum(-1, keepdim=True), shares[..., 0], Y.T[:, None])


def tied_by_a_factor():
    with pyro.plate("series", 5):
        observe(level := pyro.sample("level", NORMAL), 0.0)
    pyro.factor("sum to zero", -level.sum().square())


def with_a_noisy_factor():
    with pyro.plate("series", 5):
        observe(pyro.sample("level", NORMAL), 0.0)
        pyro.factor("noise", 0.1 * torch.randn(5))


def sampled(program, num_samples=1, warmup_steps=0, **options):
    kernel = PMMH(program, **options)
    mcmc = MCMC(kernel, num_samples, warmup_steps=warmup_steps, disable_progbar=True)
    mcmc.run()
    return mcmc


@pytest.mark.slow
def test_a_hierarchy_mixes_and_has_the_exact_posterior():
    mcmc = sampled(nested, 500, 240)
    assert "local (level); hyper (top); global (shift)" in mcmc.kernel.explain()
    samples = mcmc.get_samples()
    draws = torch.cat([samples[name].view(500, -1) for name in ("top", "level", "shift")], 1)
    mean, covariance = exact(Y)
    errors = (draws - mean) / covariance.diag().sqrt()
    assert effective_size(errors[None]).min() > 50
    for moment in (errors, errors.square() - 1):
        assert (
            moment.mean(0).abs() < 4.8 * moment.std(0) / effective_size(moment[None]).sqrt()
        ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "scheme"),
    [
        (lambda: nested(compile=False), "local (level); hyper (top); global (shift)"),
        (several_for_each_series, "local (shares, parts)"),
        (lambda: nested(lambda level: level.flip(-1)), "jointly"),
        (tied_by_a_factor, "jointly"),
        (with_a_noisy_factor, "jointly"),
    ],
    ids=["eager", "nested plates", "mixed entries", "tied", "noisy"],
)
def test_only_what_is_local_is_updated_by_series(program, scheme):
    assert scheme in sampled(program).kernel.explain()


def test_a_declaration_is_followed_and_verified():
    assert "jointly" in sampled(nested, local_params=()).kernel.explain()
    with pytest.raises(ValueError, match="would be inexact"):
        sampled(tied_by_a_factor, local_params=["level"])
    with pytest.raises(ValueError, match="an entry for each of several series"):
        sampled(nested, local_params="top")
