"""Results that a sampler computes in advance are used only while they are still valid."""

from types import SimpleNamespace

import pytest
import torch
from torch.distributions import Normal

from tests.exact import assert_mean
from tests.learning.distributed.fits_on_ranks import MEAN, READINGS, readings
from torchsmc.learning.distributed.ranks import Ranks
from torchsmc.learning.gibbs_sampler import sampler
from torchsmc.learning.problem import Problem, sampler_context
from torchsmc.learning.smc2_sampler import theta_particles


@pytest.mark.parametrize("moves", [1, 2, 3])
def test_the_steps_of_gibbs_preserve_the_distribution_given_a_path(moves, monkeypatch):
    """A standard normal prior and a path that reads 1 with unit noise give N(1/2, 1/2)."""
    halves = SimpleNamespace(
        redraw=lambda points, path: path,
        follow=lambda points, path: (Normal(points[:, 0], 1.0).log_prob(path[0]), path),
    )
    monkeypatch.setattr(sampler, "make_updates", lambda *args: halves)
    problem = SimpleNamespace(log_prior_by_series=lambda x: -(x**2) / 2)
    start = 0.5 + 0.5**0.5 * torch.randn(200_000, 1)
    sweeps = sampler._sweeps(problem, start, torch.ones(1, len(start)), moves, torch.randn_like)
    points, _, share = next(sweeps)
    assert_mean(torch.cat([points, (points - 0.5) ** 2], 1), [0.5, 0.5])
    assert_mean(share, 2 / torch.pi * torch.tensor(2 * 0.5**0.5).atan())


def test_rows_filtered_ahead_are_dropped_when_the_points_move(monkeypatch):
    monkeypatch.setattr(theta_particles, "max_rows_ahead", lambda *args: 8)
    y = READINGS.repeat(3)
    with sampler_context(MEAN, None, "test"):
        points = theta_particles.ThetaParticles.from_priors(
            Problem(MEAN, readings, y, None), Ranks(None), 30
        )
        for t in range(len(y)):
            if t % 5 == 4:
                points.rejuvenate(t, 1)
            points.absorb(t, 0.0, 1)
            exact = Normal(points.points, 1.0).log_prob(y[: t + 1]).sum(1)
            assert torch.allclose(points.log_likelihoods.float(), exact, atol=1e-3)
