"""Weighted samples."""

import math

import pytest
import torch

from tests.exact import assert_mean
from torchsmc import WeightedSample

SAMPLE = WeightedSample(
    torch.tensor([3.0, -math.inf, 1.0, 2.0]), torch.tensor([5, 0, 2, 3.0]).log()
)


def test_estimates_ignore_a_weight_of_zero():
    assert SAMPLE.mean == pytest.approx(2.3)
    assert SAMPLE.variance == pytest.approx(0.61) and SAMPLE.covariance == pytest.approx(0.61)
    assert SAMPLE.ess == pytest.approx(1 / 0.38)
    assert SAMPLE.quantile([0, 0.2, 0.21, 0.5, 0.51, 1]).tolist() == [1, 1, 2, 2, 3, 3]
    assert SAMPLE.expectation(lambda x: x > 1.5) == pytest.approx(0.8)


def test_draws_are_independent_and_in_no_order():
    draws = SAMPLE.sample(20_000)
    assert_mean(draws[:10_000], 2.3)
    assert_mean(draws[::2] * draws[1::2], 2.3**2)


def test_batches_and_events():
    particles = torch.randn(50, 3, 2)
    sample = WeightedSample({"x": particles}, torch.full((50, 3), -math.log(50)))
    assert torch.allclose(sample.covariance["x"][1], particles[:, 1].T.cov(correction=0), atol=1e-6)
    assert torch.equal(sample.quantile(0.5)["x"], particles.median(0).values)
    assert sample.sample(7)["x"].shape == (7, 3, 2)
