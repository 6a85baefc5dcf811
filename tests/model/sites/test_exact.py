"""Models with sites against exact answers."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsmc
from tests import exact
from tests.exact import NAN, assert_mean, repeated
from tests.model.sites.programs import COUNTS, READINGS, Y, copies, enumerated, guide, switching
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, StateSpaceModel, learning

model_of = StateSpaceModel.from_functions
TOTAL, SMOOTHED = enumerated()


def assert_exact(pf, y=Y, total=TOTAL, last=SMOOTHED, size=2000):
    result = pf.run(copies(y, size) if isinstance(y, dict) else repeated(y, size))
    ratio = (result.log_likelihood - total).exp()
    assert ratio.std() < 3
    assert_mean(ratio, 1.0)
    for name, mean in last.items():
        assert_mean(ratio * (result.mean[name][-1] - mean[-1]), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("resampler", ["systematic", "residual", "independent_weighted"])
def test_a_switching_model(resampler, compile):
    assert_exact(BootstrapFilter(switching(), 12, resampler=resampler, compile=compile))


def test_each_candidate_of_independent_resampling_has_its_own_regime():
    result = BootstrapFilter(switching(), 100, resampler="independent").run(copies(Y, 100))
    assert_mean(result.mean["regime"][-1], SMOOTHED["regime"][-1], bias=0.01)


FILTERS = {
    "guide": lambda **how: GuidedFilter(switching(proposal=guide), 12, **how),
    "auto": lambda **how: GuidedFilter(switching(), 12, proposal="auto", **how),
    "auxiliary": lambda **how: AuxiliaryFilter(switching(), 12, **how),
    "auxiliary auto": lambda **how: AuxiliaryFilter(switching(), 12, proposal="auto", **how),
    "nested": lambda **how: torchsmc.NestedFilter(switching(proposal=guide), 8, 3, **how),
}


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter(name, compile):
    assert_exact(FILTERS[name](compile=compile))


def test_a_guide_for_a_column_of_candidates():
    assert_exact(FILTERS["guide"](resampler="independent_weighted"))


def test_the_rejection_filter():
    assert_exact(torchsmc.RejectionFilter(switching(), 8, 0.0), size=500)


def test_the_filters_that_approximate():
    smooth = torchsmc.RegularizedFilter(switching(), 5000).run(Y)
    assert abs(smooth.log_likelihood - TOTAL) < 0.3
    near = torchsmc.ABCFilter(switching(), 20_000, 0.25).run(Y)
    assert abs(near.mean["level"][-1] - SMOOTHED["level"][-1]) < 0.15


def test_a_plain_proposal_for_a_program_and_a_guide_for_a_plain_model():
    def proposal(x, y, step):
        level = dist.Normal(0.5 * (x["level"] + y["reading"]), 0.9)
        return {"regime": dist.Bernoulli(torch.full_like(x["regime"], 0.5)), "level": level}

    assert_exact(GuidedFilter(switching(proposal=proposal), 20))
    plain = torchsmc.models.LinearGaussian(torch.eye(1), 1.0, torch.eye(1), 0.5)
    y = READINGS[:, None]
    model = model_of(
        plain.initial,
        plain.transition,
        plain.likelihood,
        proposal=lambda x, y, step: pyro.sample("x", dist.Normal((x + y) / 2, 0.9).to_event(1)),
        initial_proposal=lambda y, step: pyro.sample("x", dist.Normal(y / 2, 1.0).to_event(1)),
    )
    exact.assert_matches_kalman(GuidedFilter(model, 10), y, model=plain)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("method", ["backward", "mcmc", "genealogy"])
def test_smoothers(method, compile):
    pf = BootstrapFilter(switching(), 20, compile=compile)
    found = pf.smooth(copies(Y, 1000), num_paths=4, method=method)
    ratio = (found.log_likelihood - TOTAL).exp()
    for name, mean in SMOOTHED.items():
        assert_mean(ratio[:, None] * (found.mean[name].T - mean), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["pathwise", "smoothed", "auto"])
@pytest.mark.parametrize("name", ["bootstrap", "guide", "auto"])
def test_the_gradient_passes_through_discrete_sites(name, gradient):
    given = torch.tensor([0.8, 0.7], requires_grad=True)
    (truth,) = torch.autograd.grad(enumerated(Y, *given)[0], given)
    replicated = given.detach().repeat(3000, 1).requires_grad_()
    model = switching(replicated[:, 0], replicated[:, 1], proposal=guide)
    kind = BootstrapFilter if name == "bootstrap" else GuidedFilter
    pf = kind(model, 16, **({"proposal": "auto"} if name == "auto" else {}))
    (pf.log_likelihood(Y, gradient=gradient) - TOTAL).exp().sum().backward()
    assert replicated.grad.std(0).max() < 10
    assert_mean(replicated.grad, truth)


MOVES = torch.tensor([[[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.2, 0.3, 0.5]]]).repeat(2, 1, 1)
MOVES[1] = MOVES[1].flip(1)
EFFECTS = torch.tensor([1.0, -0.6])


def factorial():
    """Two chains in a plate, of which only a sum is seen."""

    def initial():
        with pyro.plate("chains", 2):
            return pyro.sample("label", dist.Categorical(torch.tensor([0.5, 0.3, 0.2])))

    def transition(x, step):
        with pyro.plate("chains", 2) as chains:
            return pyro.sample("label", dist.Categorical(MOVES[chains, x]))

    def likelihood(x, step):
        pyro.sample("sum", dist.Normal((x * EFFECTS).sum(-1), 0.7))

    return model_of(initial, transition, likelihood)


@pytest.mark.parametrize("compile", [False, True])
def test_a_factorial_chain_against_the_forward_algorithm_and_discrete_hmm(compile):
    y = torch.tensor([0.2, 1.5, -0.4, 0.9])
    pairs = torch.tensor(list(itertools.product(range(3), repeat=2)))
    start, moves = torch.tensor([0.5, 0.3, 0.2])[pairs].prod(1), torch.kron(*MOVES)
    sensor = dist.Normal((pairs * EFFECTS).sum(-1), 0.7)
    alpha = start * sensor.log_prob(y[0]).exp()
    rest = dist.DiscreteHMM(alpha.log(), moves.log(), sensor).log_prob(y[1:]) + alpha.sum().log()
    for value in y[1:]:
        alpha = (alpha @ moves) * sensor.log_prob(value).exp()
    assert torch.allclose(rest, alpha.sum().log())
    result = BootstrapFilter(factorial(), 12, compile=compile).run(repeated(y, 3000))
    ratio = (result.log_likelihood - rest).exp()
    assert_mean(ratio, 1.0)
    assert_mean(ratio[:, None] * (result.mean[-1] - alpha @ pairs.float() / alpha.sum()), 0.0)


def trend():
    """The level follows from the new slope."""

    def initial():
        slope = pyro.sample("slope", dist.Normal(0.0, 0.5))
        return {"slope": slope, "level": pyro.sample("level", dist.Normal(slope, 0.1))}

    def transition(x, step):
        slope = pyro.sample("slope", dist.Normal(0.8 * x["slope"], 0.5))
        level = pyro.sample("level", dist.Normal(x["level"] + slope, 0.1))
        return {"slope": slope, "level": level}

    return model_of(initial, transition, lambda x, step: dist.Normal(x["level"], 0.05))


def test_the_automatic_proposal_is_optimal_for_dependent_gaussian_sites():
    y = torch.tensor([0.3, 1.1, 1.4, 1.2])
    noise = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[0.25, 0.25], [0.25, 0.26]]))
    truth = dist.GaussianHMM(
        dist.Normal(torch.zeros(2), 1e-3).to_event(1),
        torch.tensor([[0.8, 0.8], [0.0, 1.0]]),
        noise,
        torch.tensor([[0.0], [1.0]]),
        dist.Normal(torch.zeros(1), 0.05).to_event(1),
    ).log_prob(y[:, None])
    result = GuidedFilter(trend(), 10, proposal="auto").run(repeated(y, 2000))
    assert_mean((result.log_likelihood - truth).exp(), 1.0, bias=1e-3)
    assert result.ess[0].min() > 9.99 and result.log_likelihood.std() < 0.3


def test_the_ensemble_filter_takes_independent_sites():
    def likelihood(x, step):
        pyro.sample("near", dist.Normal(x[..., 0], 0.5))
        pyro.sample("far", dist.Normal(2 * x[..., 0], 2.0))

    sensor, noise = torch.tensor([[1.0], [2.0]]), torch.tensor([0.25, 4.0]).diag()
    plain = torchsmc.models.LinearGaussian(torch.eye(1), 1.0, sensor, noise)
    truth = plain.kalman_filter(torch.stack([READINGS, COUNTS], -1))
    pf = torchsmc.EnsembleKalmanFilter(model_of(plain.initial, plain.transition, likelihood), 500)
    found = pf.run(copies({"far": COUNTS, "near": READINGS}, 50))
    assert_mean(found.log_likelihood, truth.log_likelihood, bias=0.03)


def test_the_automatic_proposal_before_a_discrete_site():
    def transition(x, step):
        u = pyro.sample("u", dist.Normal(0.0, 1.0))
        flag = pyro.sample("flag", dist.Bernoulli(logits=2 * u))
        return {"u": u, "flag": flag, "v": pyro.sample("v", dist.Normal(u, flag))}

    model = model_of(
        lambda: transition(None, None), transition, lambda x, _: dist.Normal(x["v"], 0.5)
    )
    u = torch.linspace(-7, 7, 2001)
    on, off = (
        dist.Normal(u, scale).log_prob(torch.tensor(0.8)).exp() for scale in (1.25**0.5, 0.5)
    )
    mixed = torch.lerp(off, on, (2 * u).sigmoid())
    total = 2 * torch.trapezoid(dist.Normal(0.0, 1.0).log_prob(u).exp() * mixed, u).log()
    assert_exact(GuidedFilter(model, 10, proposal="auto"), torch.full((2,), 0.8), total, {})


def test_the_compiled_gradient_passes_through_discrete_sites():
    stay = torch.tensor(0.8, requires_grad=True)
    (truth,) = torch.autograd.grad(enumerated(Y, stay)[0], stay)
    replicated = stay.detach().repeat(2000).requires_grad_()
    pf = BootstrapFilter(switching(replicated), 16, compile=True)
    (pf.log_likelihood(Y, gradient="pathwise") - TOTAL).exp().sum().backward()
    assert_mean(replicated.grad, truth)


def test_parts_computed_from_the_sites_keep_the_density():
    plain = switching()

    def initial():
        x = plain.initial()
        return {
            "regime": x["regime"].long(),
            "level": x["level"],
            "lag": 0.0,
            "size": x["level"].exp(),
        }

    def transition(x, step):
        new = plain.transition(x, step)
        size = pyro.deterministic("size", new["level"].exp())
        return {
            "regime": new["regime"].long(),
            "level": new["level"],
            "lag": x["level"],
            "size": size,
        }

    pf = BootstrapFilter(model_of(initial, transition, plain.likelihood), 20)
    found = pf.smooth(copies(Y, 1000), num_paths=2)
    assert found.paths["regime"].dtype == torch.int64
    assert found.paths["lag"][1:].equal(found.paths["level"][:-1])
    ratio = (found.log_likelihood - TOTAL).exp()
    assert_mean(ratio[:, None] * (found.mean["level"].T - SMOOTHED["level"]), 0.0)


def test_a_missing_site_that_another_depends_on_is_integrated_out():
    def likelihood(x, step):
        first = pyro.sample("first", dist.Normal(x, 1.0))
        pyro.sample("second", dist.Normal(first, 1.0))

    model = model_of(lambda: dist.Normal(0.0, 1.0), lambda x, _: dist.Normal(0.0, 1.0), likelihood)
    y = {"first": torch.tensor([0.5, NAN]), "second": torch.tensor([1.0, 2.0])}
    scales, misses = torch.tensor([2.0, 1.0, 3.0]).sqrt(), torch.tensor([0.5, 0.5, 2.0])
    assert_exact(BootstrapFilter(model, 20), y, dist.Normal(0.0, scales).log_prob(misses).sum(), {})


def test_noise_sites_can_be_guided_though_the_state_has_no_density():
    def transition(x, step):
        return x + pyro.sample("shock", dist.Normal(0.0, 1.0))[..., None]

    def proposal(x, y, step):
        pyro.sample("shock", dist.Normal((y - x)[..., 0] / 2, 0.8))

    plain = torchsmc.models.LinearGaussian(torch.eye(1), 1.0, torch.eye(1), 0.5)
    model = model_of(plain.initial, transition, plain.likelihood, proposal=proposal)
    for how in (None, "auto"):
        pf = GuidedFilter(model, 10, proposal=how)
        exact.assert_matches_kalman(pf, READINGS[:, None], model=plain)
    with pytest.raises(torchsmc.ModelError, match="density of transition"):
        GuidedFilter(model, 10).smooth(READINGS[:, None])


def test_the_fully_adapted_filter_takes_exact_distributions_with_sites():
    def step_of(name, distribution):
        return lambda *given: pyro.sample(name, distribution(*given))

    plain = torchsmc.models.LinearGaussian(torch.eye(1), 1.0, torch.eye(1), 0.5)
    model = model_of(
        step_of("x", plain.initial),
        step_of("x", plain.transition),
        step_of("y", plain.likelihood),
        predictive=step_of("y", plain.predictive),
        optimal_proposal=step_of("x", plain.optimal_proposal),
    )
    exact.assert_matches_kalman(
        torchsmc.FullyAdaptedFilter(model, 6), READINGS[:, None], model=plain
    )


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("sampler", [learning.pmmh, learning.particle_gibbs])
def test_samplers(sampler, compile):
    grid = torch.linspace(0.005, 0.995, 100)
    shares = torch.stack([enumerated(pull=pull)[0] for pull in grid]).softmax(0)
    chains = sampler(
        {"pull": dist.Uniform(0.0, 1.0)},
        lambda given: BootstrapFilter(switching(**given), 30, compile=compile),
        Y,
        num_samples=20,
        warmup_steps=30,
        num_chains=100,
    )
    assert_mean(chains.samples["pull"].mean(1), shares @ grid, bias=0.005)
