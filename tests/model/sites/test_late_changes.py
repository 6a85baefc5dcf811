"""Models in which a later step has a dependency, a draw or a family that the first step lacks."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.exact import NAN, assert_mean, repeated
from torchsmc import (
    BootstrapFilter,
    EnsembleKalmanFilter,
    GuidedFilter,
    ModelError,
    StateSpaceModel,
)

READINGS = torch.tensor([0.2, -0.4, 2.5])
ALARMS = torch.tensor([1.0, 0.0, NAN])


def fresh(*_):
    """The states are independent, so that each step's likelihood is known in closed form."""
    return dist.Normal(0.0, 1.0)


def model_of(likelihood):
    return StateSpaceModel.from_functions(fresh, lambda x, step: fresh(), likelihood)


def reading_after(alarm, x, step):
    pyro.sample("reading", dist.Normal(x + 3.0 * (alarm > 0) if step.t == 2 else x, 1.0))


def named_alarm(x, step):
    reading_after(pyro.sample("alarm", dist.Bernoulli(0.5)), x, step)


def labelled_alarm(x, step):
    reading_after(pyro.sample("alarm", dist.Categorical(torch.ones(2))), x, step)


def imputed_alarm(x, step):
    data = ALARMS[step.t]
    alarm = pyro.sample("alarm", dist.Bernoulli(0.5), obs=data.nan_to_num(), obs_mask=~data.isnan())
    reading_after(alarm, x, step)


@pytest.mark.parametrize("likelihood", [named_alarm, labelled_alarm, imputed_alarm])
def test_a_missing_site_that_only_a_later_step_reads_is_drawn(likelihood):
    y = {"reading": repeated(READINGS, 200)}
    if likelihood is not imputed_alarm:
        y["alarm"] = repeated(ALARMS, 200)
    quiet, raised = (dist.Normal(mean, 2**0.5).log_prob(READINGS).exp() for mean in (0.0, 3.0))
    exact = 0.25 * quiet[0] * quiet[1] * (quiet[2] + raised[2]) / 2
    estimates = BootstrapFilter(model_of(likelihood), 100).log_likelihood(y, seed=0)
    assert_mean(estimates.exp() / exact, 1.0)


def test_an_ensemble_refuses_sensors_that_become_dependent():
    def likelihood(x, step):
        first = pyro.sample("first", dist.Normal(x, 1.0))
        pyro.sample("second", dist.Normal(first if step.t == 2 else x, 1.0))

    with pytest.raises(ModelError, match="depends on another"):
        EnsembleKalmanFilter(model_of(likelihood), 20).run({"first": READINGS, "second": READINGS})


def test_a_likelihood_may_gain_a_noise_site():
    def likelihood(x, step):
        glitch = pyro.sample("glitch", dist.Normal(2.0, 1.0)) if step.t == 2 else 0.0
        return pyro.sample("reading", dist.Normal(x + glitch, 1.0))

    marginals = dist.Normal(torch.tensor([0.0, 0.0, 2.0]), torch.tensor([2.0, 2.0, 3.0]).sqrt())
    pf = BootstrapFilter(model_of(likelihood), 100)
    estimates = pf.log_likelihood(repeated(READINGS, 200), seed=0)
    assert_mean((estimates - marginals.log_prob(READINGS).sum()).exp(), 1.0)


def test_a_smoother_refuses_a_computed_part_that_is_later_drawn():
    def transition(x, step):
        lag = dist.Normal(x["level"], 1.0) if step.t == 2 else x["level"]
        return {"level": pyro.sample("level", dist.Normal(x["level"], 1.0)), "lag": lag}

    model = StateSpaceModel.from_functions(
        lambda: {"level": fresh(), "lag": fresh()},
        transition,
        lambda x, step: dist.Normal(x["level"], 1.0),
    )
    with pytest.raises(ModelError, match="at step 2 it draws a part"):
        BootstrapFilter(model, 20).smooth(READINGS)


def test_a_partial_gap_is_refused_where_the_likelihood_has_no_marginals():
    def likelihood(x, step):
        pair = x[..., None].expand(*x.shape, 2)
        if step.t == 2:
            return dist.MultivariateStudentT(torch.tensor(4.0), pair, torch.eye(2))
        return dist.Normal(pair, 1.0).to_event(1)

    with pytest.raises(ModelError, match="partly missing at step 2"):
        BootstrapFilter(model_of(likelihood), 20).run(torch.stack([READINGS, ALARMS], -1))


def assert_moves_by_two_at_the_last_step(pf):
    marginals = dist.Normal(torch.tensor([0.0, 0.0, 2.0]), 2**0.5)
    estimates = pf.log_likelihood(repeated(READINGS, 200), seed=0)
    assert_mean((estimates - marginals.log_prob(READINGS).sum()).exp(), 1.0)


def sensor(x, step):
    return dist.Normal(x, 1.0)


@pytest.mark.parametrize("written", ["noise", "count"])
def test_an_automatic_proposal_takes_a_site_that_is_later_changed_in_place(written):
    def transition(x, step):
        sites = {
            "count": pyro.sample("count", dist.Bernoulli(0 * x)),
            "noise": pyro.sample("noise", dist.Normal(0 * x, 1.0)),
        }
        if step.t == 2:
            sites[written] += 2.0
        return {"level": sites["noise"], "count": sites["count"]}

    model = StateSpaceModel.from_functions(
        lambda: {"level": fresh(), "count": dist.Bernoulli(0.0)},
        lambda x, step: transition(x["level"], step),
        lambda x, step: sensor(x["level"] + x["count"], step),
    )
    assert_moves_by_two_at_the_last_step(GuidedFilter(model, 100, proposal="auto"))


def test_a_guide_may_skip_the_site_that_it_returns():
    def transition(x, step):
        return pyro.sample("x", dist.Normal(0 * x + 2.0 * (step.t == 2), 1.0))

    def guide(x, y, step):
        return None if step.t == 2 else pyro.sample("x", dist.Normal(0 * x + y / 2, 1.0))

    model = StateSpaceModel.from_functions(fresh, transition, sensor, proposal=guide)
    assert_moves_by_two_at_the_last_step(GuidedFilter(model, 100))
