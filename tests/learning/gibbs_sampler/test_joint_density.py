"""Every term of a step's density reaches the samplers of paths, and no noise does."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsmc
from tests.exact import NAN, assert_mean, repeated
from torchsmc import BootstrapFilter, GuidedFilter, StateSpaceModel
from torchsmc.learning import conditional_filter, particle_gibbs
from torchsmc.learning.gibbs_sampler import updates
from torchsmc.learning.pmmh_sampler.path_update import PathFilters
from torchsmc.learning.problem import Problem

Y = torch.tensor([0.4, NAN, 1.5, NAN, -0.3])
SIDE = torch.tensor([0.0, 1.6, -1.0, 2.0, 0.5])
T = len(Y)


class Factors(StateSpaceModel):
    """Besides y, it reads the start, and at each step the old state minus half the new one."""

    def __init__(self, side_noise=0.5):
        super().__init__()
        self.side_noise = side_noise

    def initial(self):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("start", dist.Normal(x, self.side_noise).log_prob(torch.tensor(1.0)))
        return x

    def transition(self, x, step):
        new = pyro.sample("x", dist.Normal(0.8 * x, 0.7))
        pyro.sample("side", dist.Normal(x - new / 2, self.side_noise), obs=step.inputs)
        return new

    def likelihood(self, x, step):
        return dist.Normal(x, 1.0)

    def proposal(self, x, y, step):
        pyro.sample("x", dist.Normal(0.3 * x + 0.3 * y, 1.0))


def linear_gaussian(rows, values, scales):
    """The posterior of x and the log evidence, where `values = rows @ x + scales * noise`."""
    whitened, targets = rows / scales[..., None], values / scales
    precision = whitened.mT @ whitened
    mean = torch.linalg.solve(precision, whitened.mT @ targets[..., None])[..., 0]
    posterior = dist.MultivariateNormal(mean, precision_matrix=precision)
    log_joint = dist.Normal((rows @ mean[..., None])[..., 0], scales).log_prob(values).sum(-1)
    return posterior, log_joint - posterior.log_prob(mean)


def solve_factors(side_noise=0.5, side=SIDE):
    eye, seen = torch.eye(T), Y.isfinite()
    rows = torch.cat(
        [eye[:1], eye[1:] - 0.8 * eye[:-1], eye[seen], eye[:1], eye[:-1] - eye[1:] / 2]
    )
    values = torch.cat([torch.zeros(T), Y[seen], torch.ones(1), side[1:]])
    scales = torch.tensor([1.0, *[0.7] * (T - 1), *[1.0] * 3, *[side_noise] * T])
    return linear_gaussian(rows, values, scales)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("kind", [BootstrapFilter, GuidedFilter])
@pytest.mark.parametrize("ancestor_sampling", [True, False])
def test_the_conditional_filter_keeps_the_posterior_with_factors(kind, ancestor_sampling, compile):
    posterior, _ = solve_factors()
    pf, y = kind(Factors(), 2, compile=compile), repeated(Y, 5000)
    path = first = posterior.sample((5000,)).T
    for _ in range(5):
        path = conditional_filter(pf, y, path, ancestor_sampling=ancestor_sampling, inputs=SIDE)
    errors = path.T - posterior.mean
    assert (path[-1] != first[-1]).float().mean() > 0.4
    assert_mean(errors, 0.0)
    assert_mean(errors[:, None] * errors[..., None], posterior.covariance_matrix)


@pytest.mark.slow
@torch.no_grad()
def test_the_path_filters_of_a_panel_give_each_series_its_own_factors():
    sides, copies = torch.stack([SIDE, -SIDE, 0 * SIDE], 1), 2000

    def build(parameters):
        return BootstrapFilter(Factors(parameters["noise"]), 8, compile=True)

    problem = Problem({"noise": dist.Uniform(0.5, 2.0)}, build, repeated(Y, 3), sides)
    points = problem.space.to_points({"noise": 1.2}, copies)
    solved = [solve_factors(1.2, side) for side in sides.T]
    evidence = torch.stack([log_evidence for _, log_evidence in solved])
    path = torch.stack([posterior.sample((copies,)).T for posterior, _ in solved], -1)
    filters = PathFilters.of(problem, points, path)

    assert_mean((filters.run_unconditional(points)[0] - evidence).exp(), 1.0)
    estimates, new = filters.run_conditional(points, path)
    assert_mean((evidence - estimates).exp(), 1.0)  # A conditional estimate is size-biased.
    assert_mean(new.transpose(0, 1), torch.stack([posterior.mean for posterior, _ in solved], -1))
    exact = sum(x.log_prob(path[..., s].T) for s, (x, _) in enumerate(solved)) + evidence.sum()
    for gibbs in (filters.gibbs, updates._UntracedUpdates(problem)):
        assert torch.allclose(gibbs.follow(points, path)[0].float(), exact, atol=1e-3)


def known_start(p):
    return StateSpaceModel.from_functions(
        lambda: p,
        lambda x, step: dist.Normal(0.8 * x, 0.7),
        lambda x, step: dist.Normal(x, 1.0),
    )


def start_of_zero_scale(p):
    model = known_start(p)
    model.initial = lambda: dist.Normal(p, 0.0, validate_args=False)
    return model


def computed_part(p):
    """The same model: the start's effect is a part of the state that decays with no noise."""

    def transition(x, step):
        rest = pyro.sample("rest", dist.Normal(0.8 * x["rest"], 0.7))
        return {"rest": rest, "sum": rest + p * 0.8**step.t}

    return StateSpaceModel.from_functions(
        lambda: {"rest": dist.Delta(torch.tensor(0.0)), "sum": dist.Delta(p)},
        transition,
        lambda x, step: dist.Normal(x["sum"], 1.0),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "compile"),
    [(known_start, False), (known_start, True), (start_of_zero_scale, True), (computed_part, True)],
)
def test_a_parameter_moves_a_point_mass(make, compile):
    eye, seen = torch.eye(T), Y.isfinite()
    rows = torch.cat([eye[:1], eye[1:] - 0.8 * eye[:-1], eye[seen]])
    scales = torch.tensor([1.0, *[0.7] * (T - 1), *[1.0] * 3])
    posterior, _ = linear_gaussian(rows, torch.cat([torch.zeros(T), Y[seen]]), scales)

    def build(parameters):
        return BootstrapFilter(make(parameters["p"]), 10, compile=compile)

    sizes = {"num_samples": 30, "warmup_steps": 60, "num_chains": 300}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chains = particle_gibbs(
            {"p": dist.Normal(0.0, 1.0)}, build, Y, initial_params={"p": 2.0}, **sizes
        )
    assert all("has not mixed" in str(warning.message) for warning in caught)
    draws = chains.samples["p"]
    states = chains.states["sum"] if make is computed_part else chains.states
    assert torch.allclose(states[..., 0], draws)
    assert_mean(states.mean(1), posterior.mean)
    assert_mean((draws - posterior.mean[0]).square().mean(1), posterior.variance[0])


def two_readings(p=1.0):
    def likelihood(x, step):
        first = pyro.sample("first", dist.Normal(x, p))
        pyro.sample("second", dist.Normal(first, 0.5))

    return StateSpaceModel.from_functions(
        lambda: dist.Normal(0.0, 1.0), lambda x, step: dist.Normal(0.8 * x, 0.7), likelihood
    )


def flipped_late(p=1.0):
    def likelihood(x, step):
        sign = torch.randn_like(x).sign() if step.t == 4 else 1.0
        return dist.Normal(sign * x, p)

    model = two_readings()
    model.likelihood = likelihood
    return model


def short_gibbs(make, y, num_particles=10, **options):
    sizes = {"num_samples": 25, "warmup_steps": 5} | options

    def build(parameters):
        return BootstrapFilter(make(parameters["p"]), num_particles)

    return particle_gibbs({"p": dist.Uniform(0.5, 2.0)}, build, y, **sizes)


@pytest.mark.parametrize(
    ("make", "y"), [(two_readings, {"first": Y, "second": SIDE}), (flipped_late, Y)]
)
def test_a_draw_that_the_path_does_not_hold_is_refused(make, y):
    with pytest.raises(torchsmc.ModelError, match=r"density of likelihood to cover.*pmmh"):
        short_gibbs(make, y)
    with pytest.raises(torchsmc.ModelError, match="density of likelihood to cover"):
        conditional_filter(BootstrapFilter(make(), 5), y, SIDE, ancestor_sampling=False)


def test_a_missing_site_is_no_noise_where_what_follows_from_it_is_missing_too():
    path = conditional_filter(BootstrapFilter(two_readings(), 200), {"first": Y, "second": Y}, SIDE)
    assert (path != SIDE).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
@pytest.mark.parametrize("num_chains", [1, 3])
def test_a_path_that_never_moves_is_reported(num_chains):
    def lagged(p):
        return StateSpaceModel.from_functions(
            lambda: {"now": dist.Normal(0.0, 1.0), "lag": dist.Normal(0.0, 1.0)},
            lambda x, step: {"now": dist.Normal(x["lag"] / 2, 1.0), "lag": dist.Delta(x["now"])},
            lambda x, step: dist.Normal(x["now"], p),
        )

    with pytest.warns(UserWarning, match="hardly ever moved the path.*'lag'.*more particles"):
        short_gibbs(lagged, SIDE.repeat(4), 2, num_chains=num_chains, warmup_steps=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
def test_a_parameter_that_the_path_fixes_is_reported():
    def spikes(p):
        model = known_start(0.0)
        model.transition = lambda x, step: dist.MixtureSameFamily(
            dist.Categorical(torch.ones(*x.shape, 2)),
            dist.Normal(torch.stack([x - p, x + p], -1), 0.0, validate_args=False),
        )
        return model

    with pytest.warns(UserWarning, match="never moved p.*pmmh"):
        short_gibbs(spikes, Y)
