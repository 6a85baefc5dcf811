"""The samplers against a posterior on a grid, with so few particles that a bias would show."""

import arviz
import pytest
import torch
from torch.distributions import Normal, Poisson

import torchsmc
from tests import exact, grid
from tests.exact import Level, assert_mean, repeated, z_scores
from tests.grid import PRIORS, Y, moments_by_chain
from torchsmc import BootstrapFilter
from torchsmc.learning import conditional_filter, particle_gibbs, pmmh, smc2


def builder(size, resampler="systematic"):
    return lambda parameters: BootstrapFilter(Level(**parameters), size, resampler=resampler)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_pmmh(resampler):
    chains = pmmh(
        PRIORS, builder(5, resampler), Y, num_samples=300, warmup_steps=300, num_chains=1000
    )
    for name, moments in grid.posterior()[1].items():
        assert_mean(moments_by_chain(chains.samples[name]), moments)
    assert arviz.summary(chains.to_arviz()).index.tolist() == ["pull", "sensor"]
    moved = (chains.samples["pull"].diff() != 0).float().mean(1)
    assert torch.allclose(chains.acceptance_rate, moved, atol=1 / 150)
    assert moved.mean() > 0.3 and "1000 x 300" in repr(chains)


@pytest.mark.slow
def test_a_biased_likelihood_would_be_noticed():
    resampler = torchsmc.IndependentResampler()
    resampler.unbiased = True
    chains = pmmh(
        PRIORS, builder(2, resampler), Y, num_samples=300, warmup_steps=300, num_chains=1000
    )
    assert (
        z_scores(moments_by_chain(chains.samples["sensor"]), grid.posterior()[1]["sensor"]).max()
        > 5
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BootstrapFilter, torchsmc.GuidedFilter])
@pytest.mark.parametrize("ancestor_sampling", [True, False])
def test_the_conditional_filter_is_exact_with_two_particles(kind, ancestor_sampling):
    model, y, inputs = exact.skewed(gaps=True)
    many, truth = repeated(y, 2000), model.kalman_smoother(y, inputs=inputs)
    start = torchsmc.GuidedFilter(model, 300).smooth(many, num_paths=1, inputs=inputs).paths[:, 0]
    path = torch.zeros_like(start) if ancestor_sampling else start
    for _ in range(120):
        path = conditional_filter(
            kind(model, 2), many, path, inputs=inputs, ancestor_sampling=ancestor_sampling
        )
    assert (path[-1] != start[-1]).all()
    assert_mean(path.transpose(0, 1), truth.mean)
    assert_mean((path.transpose(0, 1) - truth.mean) ** 2, truth.variance)


@pytest.mark.slow
def test_particle_gibbs():
    chains = particle_gibbs(
        PRIORS, builder(2), Y, num_samples=150, warmup_steps=250, num_chains=200
    )
    assert chains.states.shape == (200, 150, 6)
    for name, moments in grid.posterior()[1].items():
        assert_mean(moments_by_chain(chains.samples[name]), moments)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_smc2(resampler):
    runs = [
        smc2(PRIORS, builder(8, resampler), Y, num_samples=1000, ess_threshold=0.8)
        for _ in range(20)
    ]
    assert runs[0].acceptance_rates
    for stop in (2, 6):
        evidence, moments = grid.posterior(Y[:stop])
        assert_mean(
            torch.stack([run.log_evidence_increments[:stop].sum() for run in runs]), evidence, 0.01
        )
        for name in PRIORS:
            assert_mean(
                torch.stack([run.mean[name][stop - 1] for run in runs]), moments[name][0], 0.003
            )
    assert runs[0].to_arviz().posterior["pull"].shape == (1, 1000)


def draws_of(sampler, *args, **options):
    if sampler is smc2:
        return smc2(*args, num_samples=60, seed=1, **options).posterior.sample(20, seed=1)
    return sampler(*args, num_samples=15, warmup_steps=25, seed=1, **options).samples


@pytest.mark.parametrize("sampler", [pmmh, particle_gibbs, smc2])
def test_invalid_parameters_are_rejected(sampler):
    draws = draws_of(
        sampler, {"noise": Normal(0.3, 1.0), "sensor": Normal(0.3, 1.0)}, builder(30), Y
    )
    assert (draws["noise"] > 0).all() and (draws["sensor"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [pmmh, particle_gibbs, smc2])
def test_vector_parameters_dict_states_inputs_and_several_series(sampler):
    def build(parameters):
        model = exact.Pair(parameters["both"][..., 0], sensor=parameters["both"][..., 1].exp())
        return BootstrapFilter(model, 30)

    arguments = ({"both": Normal(torch.zeros(2), 0.5)}, build, torch.stack([Y, -Y, Y / 2], 1))
    before = torch.get_rng_state()
    first, second = (
        draws_of(sampler, *arguments, inputs={"push": torch.ones(6)}) for _ in range(2)
    )
    assert first["both"].shape[-1] == 2 and torch.equal(first["both"], second["both"])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("sampler", [pmmh, particle_gibbs, smc2])
def test_what_would_be_wrong_is_refused(sampler):
    with pytest.raises(ValueError, match="independent_weighted"):
        sampler(PRIORS, builder(5, "independent"), Y)
    with pytest.raises(ValueError, match="continuous"):
        sampler({"pull": Poisson(1.0)}, builder(5), Y)
    with pytest.raises(TypeError, match="must return a filter"):
        sampler(PRIORS, lambda parameters: Level(), Y)


def test_particle_gibbs_refuses_what_it_cannot_condition():
    with pytest.raises(ValueError, match="hold one particle fixed"):
        particle_gibbs(PRIORS, builder(5, "independent_weighted"), Y)
    with pytest.raises(torchsmc.ModelError, match="density of transition"):
        particle_gibbs(PRIORS, lambda p: BootstrapFilter(exact.Split(**p), 5), Y)
    with pytest.raises(ValueError, match=r"reference must have shape.*\(6,\)"):
        conditional_filter(BootstrapFilter(Level(), 5), Y, torch.zeros(5))


def test_a_parameter_for_each_series_beside_a_shared_one():
    def build(p):
        model = exact.model_with(likelihood=lambda x, step: Normal(p["mean"] + 0 * p["other"], 1.0))
        return BootstrapFilter(model, 2)

    priors = {"mean": Normal(torch.zeros(3), 1.0), "other": Normal(0.0, 1.0)}
    y = torch.tensor([[1.0, 0.0, -2.0]]).expand(3, 3)
    draws = pmmh(priors, build, y, num_samples=150, warmup_steps=250, num_chains=100).samples[
        "mean"
    ]
    assert_mean(draws.mean(1), 0.75 * y[0])
    assert_mean((draws - 0.75 * y[0]).square().mean(1), 0.25)


def test_a_build_that_cannot_take_a_batch_is_explained():
    with pytest.raises(ValueError, match="must take a batch"):
        pmmh(PRIORS, lambda p: BootstrapFilter(Level(float(p["pull"])), 5), Y)


def test_particle_gibbs_with_a_partly_known_start():
    class Known(exact.Pair):
        def initial(self):
            return {"level": Normal(0.0, 1.0), "pushed": torch.tensor(0.0)}

    options = {"num_samples": 3, "warmup_steps": 2, "inputs": {"push": torch.ones(6)}}
    chains = particle_gibbs(PRIORS, lambda p: BootstrapFilter(Known(**p), 5), Y, **options)
    assert not chains.states["pushed"][:, :, 0].any()


def test_a_start_outside_the_prior_is_refused():
    with pytest.raises(ValueError, match="pull = 2 is outside"):
        pmmh(PRIORS, builder(5), Y, initial_params={"pull": 2, "sensor": 1})
