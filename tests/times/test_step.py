"""What a model is told of the time, and of the last observation."""

import copy
import math
import pickle

import pyro
import pytest
import torch
from torch.distributions import Independent, MultivariateNormal, Normal

import torchsmc
from torchsmc import BootstrapFilter, FilterState, StateSpaceModel, Step, TimeSeries

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
NAN = math.nan


def clock(transition, initial=lambda: torch.tensor(0.0)):
    """Return a model with no noise in its state, so that the filtered mean shows what it read."""
    return StateSpaceModel.from_functions(initial, transition, lambda x, step: Normal(0 * x, 1.0))


def means(model, y, compile=False, **options):
    return BootstrapFilter(model, 4, compile=compile).run(y, **options).mean


def test_a_step_is_a_pair():
    step = Step(3, "inputs", dt=torch.tensor(0.5))
    assert (*step, len(step), step[0]) == (3, "inputs", 2, 3)
    assert step._asdict() == {"t": 3, "inputs": "inputs"}
    for other in (pickle.loads(pickle.dumps(step)), copy.copy(step), step._replace(inputs=None)):
        assert (other.t, other.dt, other.time, other.substep) == (3, 0.5, 3, 0)
    assert Step._make([1, 2]) == Step(t=1, inputs=2) == (1, 2)


@both
def test_with_no_times_the_steps_are_one_apart(compile):
    model = clock(lambda x, step: x + step.dt + 10 * step.time + step.substep)
    assert means(model, torch.zeros(3), compile).tolist() == [0, 11, 32]


def test_a_gap_is_cut_into_equal_substeps():
    calls = []

    def transition(x, step):
        calls.append((step.t, step.substep.item(), step.time.item(), step.dt.item()))
        return x

    means(clock(transition), TimeSeries([0.0] * 3, [1.0, 1.0, 2.5], start=0.5, max_dt=0.6))
    assert calls[-3:] == [(2, 0, 1.5, 0.5), (2, 1, 2.0, 0.5), (2, 2, 2.5, 0.5)]
    assert (0, 0, 1.0, 0.5) in calls


@both
def test_float32_keeps_the_steps_of_unix_times(compile):
    times = 1.7e9 + torch.tensor([0.0, 0.25, 1.0], dtype=torch.float64)
    model = clock(lambda x, step: x + step.dt + 10 * (step.time % 100))
    found = means(model, TimeSeries(torch.zeros(3), times), compile)
    assert (found.dtype, found.tolist()) == (torch.float32, [0, 2.75, 13.5])


@both
def test_a_tie_needs_no_density_of_a_step_of_zero(compile):
    model = StateSpaceModel.from_functions(
        lambda: MultivariateNormal(torch.zeros(2), torch.eye(2)),
        lambda x, step: MultivariateNormal(x, step.dt[..., None, None] * torch.eye(2)),
        lambda x, step: Normal(x.sum(-1), 1.0),
    )
    data = TimeSeries([0.1, 0.3, 0.2, 0.4], [0.0, 0.0, 1.0, 1.0])
    paths = BootstrapFilter(model, 200, compile=compile).smooth(data, seed=0).paths
    assert paths[0::2].equal(paths[1::2])


@both
def test_a_dose_at_the_time_of_a_reading_is_given(compile):
    model = clock(
        lambda x, step: x + torch.where(step.substep == 0, step.inputs, 0.0),
        initial=lambda step: step.inputs,
    )
    data = TimeSeries([NAN, 0, NAN, 0], [0, 2, 2, 4], [5.0, 0, 7, 0], max_dt=1)
    assert means(model, data, compile).tolist() == [5, 5, 12, 12]


def test_an_argument_with_a_default_is_not_the_step():
    assert means(clock(lambda x, step: x, lambda level=2.0: torch.tensor(level)), [0.0]) == 2


@both
def test_previous_y_is_the_latest_value_seen_however_the_run_is_cut(compile):
    y, expected = torch.tensor([2.0, NAN, 3.0, NAN, NAN, 1.0]), [0, 2, 2, 3, 3, 3]
    pf = BootstrapFilter(clock(lambda x, step: 0 * x + step.previous_y), 4, compile=compile)
    assert pf.run(y).mean.tolist() == expected
    for cut in (3, 4):
        state = FilterState.from_state_dict(pf.run(y[:cut]).state.state_dict())
        assert pf.run(y[cut:], state=state).mean.tolist() == expected[cut:]
        assert pf.prepare(y).run(y=y[cut:], state=state).mean.tolist() == expected[cut:]
    live = pf.online()
    for y_t, mean in zip(y.tolist(), expected, strict=True):
        live.update(y_t)
        assert live.mean == mean


def test_previous_y_may_first_be_read_late():
    model = clock(lambda x, step: x + step.previous_y if step.t > 3 else x)
    pf = BootstrapFilter(model, 4)
    assert pf.run([5.0, 6.0], state=pf.run([1.0, 2.0, 3.0, 4.0]).state).mean.tolist() == [4, 9]
    assert means(model, [1.0, 2.0, 3.0, 4.0, 5.0])[-1] == 4


def _sites(x, step):
    pyro.sample("a", pyro.distributions.Normal(step.previous_y["b"] + 1, 1e-4))
    pyro.sample("b", pyro.distributions.Normal(step.previous_y["a"] + 1, 1e-4))


AUTOREGRESSIONS = {
    "scalar": lambda x, step: Normal(step.previous_y + 1, 1e-4),
    "vector": lambda x, step: Independent(Normal(step.previous_y @ torch.eye(3) + 1, 1e-4), 1),
    "sites": _sites,
}


@pytest.mark.parametrize("name", AUTOREGRESSIONS)
def test_simulations_read_their_own_previous_y(name):
    model = StateSpaceModel.from_functions(
        lambda: Normal(0.0, 1.0), lambda x, step: Normal(x, 1.0), AUTOREGRESSIONS[name]
    )
    y = model.simulate(3, seed=0)[1]
    pf = BootstrapFilter(model, 4)
    result = pf.run(y)
    assert result.log_likelihood > 0
    future = pf.forecast(result.state, 2, num_samples=1).observations
    past, future = (x["a"] if name == "sites" else x for x in (y, future))
    assert torch.cat([past, future[:, 0]]).reshape(5, -1)[:, 0].round().tolist() == [1, 2, 3, 4, 5]


def test_simulate_takes_times_and_panels():
    model = clock(lambda x, step: x + step.dt**2)
    assert model.simulate(times=[1.0, 3.0], start=0.0, max_dt=0.5)[0].tolist() == [0.5, 1.5]
    states, y = model.simulate(
        times=TimeSeries(None, [[0.0, 1.0, 3.0], [0.0, 2.0]]), sample_shape=4
    )
    assert states[:, 0].nan_to_num(-1).tolist() == [[0, 0], [1, 4], [5, -1]]
    assert y.isnan().equal(states.isnan())


@both
def test_an_error_names_the_observation_and_not_the_substep(compile):
    model = clock(lambda x, step: x + (2.5 - step.time).sqrt())
    with pytest.raises(torchsmc.ModelError, match="NaN at step 3"):
        means(model, TimeSeries(torch.zeros(5), max_dt=0.1), compile)
