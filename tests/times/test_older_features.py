"""Sub-steps and panels, with features that were made for one transition to each observation."""

from functools import partial

import pyro
import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

import torchsmc
from tests.times.processes import READINGS, OrnsteinUhlenbeck, panel
from torchsmc import BootstrapFilter, StateSpaceModel, TimeSeries
from torchsmc.diagnostics import standard_errors

pytestmark = pytest.mark.filterwarnings("error")


def vector(mean, scale=1e-3):
    return Independent(Normal(mean, scale), 1)


def _scores_the_likelihood(stage):
    new = stage.draw(stage.prior())
    return new, stage.log_density(stage.law("likelihood", new), stage.y, stage.seen)


def _draws_from_the_likelihood(stage):
    new = stage.draw(stage.prior())
    stage.draw(stage.law("likelihood", new))
    return new, torch.zeros(())


class Own(torchsmc.ParticleFilter):
    def __init__(self, model, size, propose):
        super().__init__(model, size)
        self.propose = propose

    def recipe(self):
        return torchsmc.Recipe(self.propose, handles_gaps=True)


@pytest.mark.parametrize(
    "kind",
    [
        partial(torchsmc.ABCFilter, bandwidth=1.0),
        partial(Own, propose=_scores_the_likelihood),
        partial(Own, propose=_draws_from_the_likelihood),
    ],
)
def test_a_factor_of_the_likelihood_counts_once_for_each_observation(kind):
    def total(penalty):
        def likelihood(x, step):
            pyro.factor("penalty", torch.full_like(x, penalty))
            return Normal(x, 1.0)

        model = StateSpaceModel.from_functions(
            lambda: torch.tensor(0.0), lambda x, step: x + step.dt, likelihood
        )
        return kind(model, 8).run(panel(0.3), seed=0).log_likelihood

    assert (total(0.0) - total(-1.0)).tolist() == pytest.approx([*map(len, READINGS)], abs=1e-4)


@pytest.mark.parametrize(
    "kind", [BootstrapFilter, torchsmc.BlockFilter, partial(torchsmc.ABCFilter, bandwidth=1.0)]
)
def test_the_likelihood_need_not_be_valid_before_the_first_observation(kind):
    model = StateSpaceModel.from_functions(
        lambda: torch.zeros(2), lambda x, step: x + step.dt, lambda x, step: vector(x, x - 0.5)
    )
    data = TimeSeries(torch.ones(2, 2), [1.0, 2.0], start=0.0, max_dt=0.25)
    assert kind(model, 8).run(data).mean.flatten().tolist() == pytest.approx([1, 1, 2, 2])


def test_an_invalid_likelihood_is_reported_after_an_early_start():
    model = StateSpaceModel.from_functions(
        lambda: Normal(0.0, 1.0), lambda x, step: Normal(x, 1.0), lambda x, step: Normal(x, -1.0)
    )
    with pytest.raises(torchsmc.ModelError, match=r"likelihood.*step 0"):
        BootstrapFilter(model, 8).run(panel(0.3))


@pytest.mark.parametrize("name", ["dt", "time", "substep"])
@pytest.mark.parametrize("move", [vector, lambda mean: mean + 1e-3 * torch.randn_like(mean)])
def test_times_that_broadcast_over_the_state_get_a_warning(name, move):
    def run(align):
        model = StateSpaceModel.from_functions(
            lambda: vector(torch.zeros(3)),  # As long as the panel has units.
            lambda x, step: move(x + align(getattr(step, name))),
            lambda x, step: Normal(x.sum(-1), 10.0),
        )
        BootstrapFilter(model, 8).run(panel(0.3))

    run(lambda values: values[:, None])
    with pytest.warns(UserWarning, match="transition mixes the units"):
        run(lambda values: values)


@pytest.mark.slow
@pytest.mark.parametrize("max_dt", [None, 0.3])
def test_the_genealogy_gives_the_errors_of_a_ragged_panel(max_dt):
    """The estimate is consistent, so it takes many particles. A variance of 600 is good to 6%."""
    model = OrnsteinUhlenbeck(torch.full((600, 1), 0.9))
    pf = BootstrapFilter(model, 200, resampler="multinomial", ess_threshold=1.0)
    errors = standard_errors(pf, panel(max_dt), method="genealogy", seed=0)
    result = pf.run(panel(max_dt), seed=0)
    assert errors.mean.isnan().equal(result.mean.isnan())
    ratios = errors.log_likelihood.square().mean(0) / result.log_likelihood.var(0)
    assert ratios.tolist() == pytest.approx([1, 1, 1], abs=0.25)


def test_iterated_filtering_reads_previous_y_after_an_early_start():
    def build(parameters):
        model = StateSpaceModel.from_functions(
            lambda: torch.tensor(0.0),
            lambda x, step: x + step.dt,
            lambda x, step: Normal(x + parameters["pull"] * step.previous_y, 1.0),
        )
        return BootstrapFilter(model, 4)

    priors = {"pull": Uniform(0.4999, 0.5001)}
    options = {"num_starts": 2, "num_iterations": 1, "num_replicates": 2, "compile": False}
    fit = torchsmc.learning.iterated_filtering(priors, build, panel(0.3), seed=0, **options)
    exact = build({"pull": 0.5}).log_likelihood(panel(0.3)).sum().item()
    assert fit.log_likelihood_traces.flatten().tolist() == pytest.approx([exact] * 2, abs=1e-2)
