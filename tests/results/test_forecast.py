"""Forecasts and simulation."""

import pytest
import torch

import torchsmc
from tests import exact
from tests.exact import NAN, assert_mean


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_forecast_matches_kalman(resampler):
    model, y, inputs = exact.skewed()
    pf = torchsmc.GuidedFilter(model, 30, resampler=resampler)
    state = pf.run(exact.repeated(y[:3], 1000), inputs=inputs[:3]).state
    future = pf.forecast(state, 2, num_samples=4, inputs=inputs[3:])
    y[3:] = NAN
    truth = model.kalman_filter(y, inputs=inputs)
    weights = (state.log_likelihood - truth.log_likelihood).exp()[:, None, None]

    def averaged(values):
        return weights * values.mean(1).transpose(0, 1)

    assert_mean(averaged(future.states), truth.mean[3:])
    assert_mean(averaged((future.states - truth.mean[3:, None, None]) ** 2), truth.variance[3:])
    assert_mean(averaged(future.observations), truth.mean[3:] @ model.observation_matrix.T)


def test_a_forecast_of_a_dict_state_is_repeatable():
    pf = torchsmc.BootstrapFilter(exact.Split(), 20)
    state = pf.run(exact.SERIES).state
    first, second = (pf.forecast(state, 3, num_samples=5, seed=1) for _ in range(2))
    assert first.states["age"][:, 0].tolist() == [6, 7, 8]
    assert torch.equal(first.observations, second.observations)


def test_simulation_has_the_models_moments():
    model, y, inputs = exact.skewed()
    states, observations = model.simulate(5, (4000,), inputs=inputs)
    prior = model.kalman_filter(y * NAN, inputs=inputs)
    assert observations.shape == (5, 4000, 3)
    assert_mean(states.transpose(0, 1), prior.mean)
    assert_mean((states.transpose(0, 1) - prior.mean) ** 2, prior.variance)


def test_each_batch_element_is_simulated_independently():
    states, observations = exact.Level(sensor=torch.ones(3)).simulate(4, (2,), seed=0)
    assert states.shape == observations.shape == (4, 2, 3)
    assert len(states.unique()) == 24
